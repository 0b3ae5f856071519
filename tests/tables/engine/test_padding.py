import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import crucjax as cj
from crucjax.tables.engine import lines, padding, rough_fit
from crucjax.tables.engine.methods import Task

AUTO = Task("auto", None, (), 100)


def table(n_groups, n_features, seed=0):
    """Three clusters whose members vary, in groups of 2 to 19 rows."""
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(n_groups), rng.integers(2, 20, n_groups))
    x = rng.normal(size=(len(groups), n_features)) + rng.normal(size=(n_groups, n_features))[groups]
    coef = rng.normal(size=(3, n_features + 1))[rng.integers(3, size=n_groups)]
    coef = (coef + 0.1 * rng.normal(size=coef.shape))[groups]
    y = coef[:, 0] + (coef[:, 1:] * x).sum(1) + rng.normal(size=len(x))
    return {"g": groups, "y": y} | {f"x{j}": column for j, column in enumerate(x.T)}


def test_four_shapes_serve_auto_up_to_1000_groups_and_8_coefficients():
    shapes = set()
    for asked in itertools.product(range(2, 1002), range(1, 9)):
        shapes.add(shape := padding.padded_shape(AUTO, *asked))
        assert shape[0] >= asked[0] and shape[1] >= asked[1]
    assert len(shapes) == 4


def test_large_sums_are_not_padded():
    for shape in (1_000_001, 3), (202, 219):
        assert padding.padded_shape(AUTO, *shape) == shape


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("n_groups", "n_features", "options"),
    [
        (20, 1, {}),
        (140, 2, {}),
        (21, 2, {"method": "individual"}),
        (21, 2, {"method": "em", "size": 3}),
        (21, 2, {"method": "kmeans", "size": 3}),
        (21, 2, {"method": "mixed", "size": 3}),
        (21, 2, {"method": "local", "size": 21}),
        (21, 2, {"method": "soft_local", "size": 0.5, "common": ["x1"]}),
        (21, 2, {"method": "svt", "size": 0.5}),
    ],
    ids=str,
)
def test_padding_changes_no_answer(monkeypatch, n_groups, n_features, options):
    rows = table(n_groups, n_features)
    padded = cj.fit(rows, "g", "y", **options)._fitted.estimates
    for module in lines, padding, rough_fit:
        monkeypatch.setattr(module, "padded_shape", lambda _, *shape: shape)
    plain = cj.fit(rows, "g", "y", **options)._fitted.estimates
    for name, value in vars(plain).items():
        if isinstance(value, np.ndarray):
            assert_allclose(getattr(padded, name), value, 1e-6, 1e-8, err_msg=name)
        else:
            assert getattr(padded, name) == value, name
