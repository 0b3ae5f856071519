import jax
import numpy as np
import pytest

import crucjax as cj


def test_every_status_has_its_own_words():
    assert len({cj.explain(status) for status in cj.Status}) == len(cj.Status)
    assert "max_steps" in cj.explain(cj.Fit(np.ones((1, 1)), np.int32(cj.Status.NOT_CONVERGED)))


def test_a_batch_is_counted_by_status():
    lines = cj.explain(np.array([[0, 0], [cj.Status.INFEASIBLE, 0]])).splitlines()
    assert lines[0] == "3 of 4 fits: The fit is fine."
    assert lines[1].startswith("1 of 4 fits: The budget max_sse is infeasible")


def test_misuse_is_named():
    with pytest.raises(TypeError, match="a fit or its status, but got str"):
        cj.explain("fit")
    with pytest.raises(ValueError, match="99"):
        cj.explain(99)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(cj.explain)(0)
