"""crucjax's options for unoptimized programs, as flags, which reach the tests' own `jit` too."""

from crucjax.jaxutil.compile import xla_options

QUICK_FLAGS = " ".join(
    f"--{name}={value}".lower() for name, value in xla_options(optimize=False).items()
)
