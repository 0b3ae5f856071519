"""Tests run in float64 with strict rank promotion, unless they ask for `x64_off`."""

import atexit
import os
import shutil
import signal
import tempfile

import jax
import pytest
from hypothesis import HealthCheck, settings
from support.quick import QUICK_FLAGS

from crucjax.jaxutil.compile import Room, open_options

# Nearly all of the tests' time is compilation, which these flags shorten. XLA reads
# them once, so they can be removed again: tests that start a process run as a user's would. Set
# XLA_FLAGS, even to nothing, to run every test that way.
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = QUICK_FLAGS
    jax.jit(abs)(0)
    open_options()  # so that crucjax leaves these flags alone
    del os.environ["XLA_FLAGS"]

# The run's workers and processes share one store of programs, which is not the user's.
if "CRUCJAX_CACHE_DIR" not in os.environ:
    os.environ["CRUCJAX_CACHE_DIR"] = tempfile.mkdtemp(prefix="crucjax-tests-")
    atexit.register(shutil.rmtree, os.environ["CRUCJAX_CACHE_DIR"], ignore_errors=True)

# A run in the background ignores Ctrl-C, and so would the processes that its tests start.
signal.signal(signal.SIGINT, signal.default_int_handler)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

pytest.register_assert_rewrite("support.compare")

# crucjax releases its own programs, but the tests compile more with `jit`, and keep them. This
# acts sooner and between tests, so that a test which counts compilations never sees a release.
ROOM = Room(jax.clear_caches, spare=0.4)


def pytest_configure(config):
    """Under `-n`, keep each `xdist_group` on one worker, so that its programs compile once."""
    if config.getoption("dist") == "load":
        config.option.dist = "loadgroup"
    if hasattr(config, "workerinput"):
        config.option.loadgroup = True


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The quick tests of a file share programs, so they form a group unless they name another."""
    for item in items:
        if not any(map(item.get_closest_marker, ["xdist_group", "exhaustive"])):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


def pytest_runtest_setup():
    ROOM.make()


@pytest.fixture
def x64_off():
    """JAX as it comes, with no 64-bit types at all."""
    with jax.enable_x64(False):
        yield
