import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from common import xla
from support.quick import QUICK_FLAGS

from crucjax.jaxutil import compile

CROWDED = Path(__file__).parents[1] / "support" / "crowded.py"
LIMIT = Path("/proc/sys/vm/max_map_count")
LEVEL = "xla_backend_optimization_level"
needs_a_limit = pytest.mark.skipif(
    not LIMIT.exists() or int(LIMIT.read_text()) > 2**20,
    reason="needs a limit on memory mappings that can be reached",
)


@pytest.fixture
def as_a_user(monkeypatch):
    """Options are chosen afresh, and without the flags that the tests set."""
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    monkeypatch.setattr(compile, "open_options", compile.open_options.__wrapped__)


@pytest.fixture
def scale(as_a_user, monkeypatch):
    """A program with a compiler option on any version. JAX refuses one anywhere but at the top."""
    monkeypatch.setattr(compile, "xla_options", lambda **_: {LEVEL: 0})
    return compile.program("times")(lambda x, times: x * times)


def test_a_program_works_alone_and_inside_every_transformation(scale):
    x = np.arange(3.0)
    assert scale(x, 2).tolist() == [0, 2, 4]
    assert jax.jit(lambda x: scale(x, 2))(x).tolist() == [0, 2, 4]
    assert jax.vmap(lambda x: scale(x, 2))(x).tolist() == [0, 2, 4]
    assert jax.grad(lambda x: scale(x, 2).sum())(x).tolist() == [2, 2, 2]


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, jax.checkpoint, jax.vmap])
def test_it_works_there_on_constants_too(scale, transform):
    ones = np.ones(1) if transform is jax.vmap else 1.0
    assert transform(lambda factor: factor * scale(np.arange(3.0), 2).sum())(ones) == 6


def options_given(size=1):
    """What a program of `quick_jit` carries, after XLA has accepted it."""
    with mock.patch.object(jax, "jit", wraps=jax.jit) as jit:
        quick = compile.quick_jit(lambda x: x + 1, (), size)
    assert quick(1) == 2
    return jit.call_args.kwargs["compiler_options"]


@pytest.mark.parametrize(("size", "large"), [(1, False), (2**21, True)])
def test_every_option_chosen_for_this_version_reaches_xla(as_a_user, size, large):
    assert options_given(size) == compile.xla_options(optimize=True, large=large)
    assert compile.open_options() == compile.xla_options(optimize=False).keys()


def test_an_unknown_option_is_dropped_alone(as_a_user, monkeypatch):
    monkeypatch.setattr(compile, "xla_options", lambda **_: {"xla_long_gone": True, LEVEL: 0})
    assert options_given() == {LEVEL: 0}


def test_an_option_in_the_callers_flags_is_left_to_them(as_a_user, monkeypatch):
    others = options_given().keys() - {LEVEL}
    monkeypatch.setenv("XLA_FLAGS", f"--{LEVEL}=2")
    assert options_given().keys() == others


@pytest.mark.parametrize("optimize", [False, True])
def test_the_experiments_choose_the_same_options(optimize):
    ours = compile.xla_options(optimize=optimize)
    ours.pop("xla_cpu_parallel_codegen_split_count", None)  # they compile side by side already
    assert xla.options(optimize=optimize) == ours


@needs_a_limit
@pytest.mark.parametrize("how", ["plain", pytest.param("grad", marks=pytest.mark.exhaustive)])
def test_programs_do_not_pile_up_until_xla_aborts(how):
    command, variables = [sys.executable, CROWDED, how], {"XLA_FLAGS": QUICK_FLAGS} | os.environ
    done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=280)
    assert (done.returncode, done.stdout) == (0, "finished\n"), done.stderr[-2000:]


@needs_a_limit
def test_programs_are_released_only_when_that_can_make_room(monkeypatch):
    limit, releases = int(LIMIT.read_text()), []
    room = compile.Room(lambda: releases.append(None))

    def released_at(share, compiles=True):
        monkeypatch.setattr(compile, "_count_mappings", lambda: int(share * limit))
        releases.clear()
        if compiles:
            jax.jit(lambda: share)()
        room.make()
        return bool(releases)

    assert not released_at(0.7)
    assert not released_at(0.8, compiles=False)
    assert released_at(0.8)
    assert not released_at(0.9), "the last release freed nothing, and half its room is left"
    assert released_at(0.96)
    assert not released_at(0.1)
    assert released_at(0.8)
