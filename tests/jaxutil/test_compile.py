import jax
import numpy as np
import pytest

from crucjax.jaxutil import compile


@pytest.fixture
def scale(monkeypatch):
    """A program with a compiler option, which JAX refuses anywhere but at the top."""
    monkeypatch.setattr(compile, "open_options", lambda: {"xla_backend_optimization_level"})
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
