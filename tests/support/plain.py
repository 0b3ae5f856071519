"""Run an accelerator's kernels on the CPU.

Keep the batches small: jaxlib spreads a LAPACK call of 200,000 operations or more over threads,
and that can hang.
"""

from unittest import mock

import jax

# It keeps these traces apart from all others in `jit`'s caches.
PLAIN = jax.make_user_context(False)


def with_plain_kernels(function):
    """Call the result under `jit`."""

    def take_default(*args, cpu, default):
        return default(*args)

    def wrapped(*args):
        with PLAIN(True), mock.patch.object(jax.lax, "platform_dependent", take_default):
            return function(*args)

    return wrapped
