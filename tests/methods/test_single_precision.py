"""In float32, a fit whose status is OK has a finite gradient, and it is that of float64."""

import jax
import numpy as np
import pytest
from support.tanh_features import held_out_gradient, problem

import crucjax as cj

METHODS = {
    "em": lambda stats: cj.em(jax.random.key(0), stats, 2),
    "mixed": lambda stats: cj.mixed(jax.random.key(0), stats, 2),
    "auto": lambda stats: cj.auto(jax.random.key(0), stats),
    "svt": cj.svt,
}


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def outcomes(name, dtype, seeds):
    with jax.enable_x64(dtype == np.float64):
        program = held_out_gradient(METHODS[name])
        problems = ([part.astype(dtype) for part in problem(seed)] for seed in seeds)
        return [jax.device_get(program(*data)) for data in problems]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        ("em", range(200)),
        ("svt", range(200)),
        ("mixed", range(300)),
        # It is slow. In the last four, some group is so collinear that it can pass for noiseless,
        # or loses a rank.
        ("auto", [*range(40), 151, 166, 167, 252]),
    ],
)
def test_gradients_on_nearly_collinear_features_match_float64(name, seeds):
    errors, (single, double) = [], (outcomes(name, t, seeds) for t in (np.float32, np.float64))
    for seed, (found, fit), (expected, exact) in zip(seeds, single, double, strict=True):
        assert fit.status != 0 or np.isfinite(found).all(), seed
        assert exact.status != 0 or np.isfinite(expected).all(), seed
        if fit.status == exact.status == 0:
            errors.append(distance(found, expected))
    assert len(errors) > 0.75 * len(seeds)
    assert np.median(errors) < 1e-3
    assert max(errors) < 0.06
