"""Coefficients for groups that a fit never saw."""

import jax
import numpy as np
import pytest
from support import cases, dense, reference
from support.cases import K, M, Rows, T
from support.compare import assert_close, lane
from support.methods import each_method

import crucjax as cj

KEY = jax.random.key(0)
COUNTS = [0, 1, 2, 3] + [12] * (M - 4)


def known_and_new(spread=0.0):
    """Two sets of groups from one population, and the new ones' truth."""
    rows, truth = dense.varying(spread=spread, shape=(2 * M, cases.N, cases.D))
    return lane(rows, slice(M)), lane(rows, slice(M, None)).keep(COUNTS), truth[M:]


@each_method(lambda method: method.name != "individual")
def test_new_groups_borrow_from_the_fit_and_not_from_each_other(method):
    known, new, truth = known_and_new()
    fit = method(known)
    result = cj.new_groups(fit, known.stats(), new.stats())
    assert result.status == 0
    assert (result.responsibilities is not None) == hasattr(fit, "centers")
    assert_close(cj.predict(result, known.x), np.einsum("mnd,md->mn", known.x, result.coef))
    # With no rows, the answer is a population mean.
    if method.name == "svt":
        assert_close(result.coef[0], fit.coef.mean(0))
    else:
        assert np.abs(result.coef[0] - reference.collective(known)[0]).max() < 0.2
    if method.name != "collective":
        pooled_error = np.square(reference.collective(known) - truth)[4:].sum()
        assert np.square(result.coef - truth)[4:].sum() < pooled_error / 5

    fewer = cj.new_groups(fit, known.stats(), new.keep(COUNTS[:10] + [0] * (M - 10)).stats())
    assert_close(fewer.coef[:10], result.coef[:10], 1e-8)


@each_method(lambda method: method.name in ("em", "mixed", "auto"))
def test_known_groups_treated_as_new_get_their_own_coefficients(method):
    rows = cases.ragged()
    fit = method(rows)
    again = cj.new_groups(fit, rows.stats(), rows.stats())
    assert_close(again.coef, fit.coef, 1e-5)
    assert_close(again.responsibilities, fit.responsibilities, 1e-5)


@pytest.mark.xdist_group("mixed")
def test_mixed_gives_the_posterior_of_the_raw_rows():
    known, new, _ = known_and_new(spread=0.2)
    fit = cj.mixed(KEY, known.stats(), K)
    _, shares, means, _ = dense.posterior(
        new, fit.centers, fit.proportions, fit.covariance, fit.noise_var
    )
    result = cj.new_groups(fit, known.stats(), new.stats())
    assert_close(result.coef, means, 1e-8)
    assert_close(result.responsibilities, shares, 1e-8)


@each_method(lambda method: method.name in ("local", "curds_whey", "soft_local"))
def test_a_neighbor_method_treats_a_new_group_as_if_it_alone_had_been_there(method):
    known, new, _ = known_and_new()
    settings = method.point(known, ridge=0.4)[1]
    result = cj.new_groups(method(known, **settings), known.stats(), new.stats())
    for m in (1, 3, 8):
        both = Rows(*(np.concatenate([a, b[m : m + 1]]) for a, b in zip(known, new, strict=True)))
        assert_close(result.coef[m], method.reference(both, *method.sizes, **settings)[-1], 1e-7)
    assert_close(result.coef[0], reference.collective(known, settings.get("ridge", 0))[0])


@pytest.mark.xdist_group("local")
def test_mismatched_arguments_are_named():
    stats = cases.clustered().stats()
    narrow = cj.summarize(np.ones((3, 2, 2)), np.ones((3, 2)))
    with pytest.raises(ValueError, match=r"new_stats must have shape \(any, 5\)"):
        cj.new_groups(cj.local(stats, T), stats, narrow)
    with pytest.raises(ValueError, match="not a path or a batch"):
        cj.new_groups(jax.eval_shape(lambda: cj.local_path(stats, T)), stats, stats)
    with pytest.raises(TypeError, match="fit must be the result of a method"):
        cj.new_groups(stats, stats, stats)
