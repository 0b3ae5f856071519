"""What every method in the table promises about its values."""

import dataclasses

import chex
import jax
import numpy as np
import pytest
from support import cases, reference
from support.cases import D, M, N, Rows
from support.compare import assert_close, assert_same_fit, lane, results, stack
from support.methods import SLOW, SLOWEST, UNITS, each_case, each_method

import crucjax as cj

USABLE = (cj.Status.OK, cj.Status.EMPTY_CLUSTER)


@each_method()
def test_result_is_a_frozen_pytree_in_float64(method):
    fit = method(cases.weighted())
    assert fit.coef.shape == (M, D)
    assert fit.status.shape == () and fit.status == 0
    assert {leaf.dtype.name for leaf in jax.tree.leaves(fit)} <= {"float64", "int32", "bool"}
    assert hasattr(fit, "n_steps") or not method.iterative
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.coef = None


@each_method(lambda method: method.reference)
@each_case([cases.weighted, *cases.DEGENERATE])
@pytest.mark.parametrize("ridge", [0.0, 0.7])
def test_agrees_with_numpy_on_the_raw_rows(method, case, ridge):
    rows, settings = method.point(case(), ridge)
    expected = method.reference(rows, *method.sizes, **settings)
    assert_close(method(rows, **settings).coef, expected, 1e-7)


@each_method()
@each_case(cases.DEGENERATE)
def test_degenerate_data_gives_a_finite_fit(method, case):
    fit = method(case())
    assert fit.status in USABLE, cj.explain(fit)
    chex.assert_tree_all_finite(results(fit))


@each_method()
def test_dependent_columns_get_the_minimum_norm(method):
    coef = np.asarray(method(cases.collinear()).coef)
    assert_close(coef[:, 3], coef[:, 4], 1e-6)
    assert np.abs(method(cases.zero_column()).coef[:, [2, 4]]).max() < 1e-12


@each_method(exhaustive=["auto"])
def test_jit_equals_eager_and_traces_once(method):
    chex.clear_trace_counter()
    fit = jax.jit(chex.assert_max_traces(lambda *args: method.fit(*args), n=1))
    for seed, case in enumerate([cases.weighted, cases.ragged, cases.collinear]):
        arguments = method.point(case(), ridge=0.1 * seed), method.controls(seed)
        assert_same_fit(fit(*arguments), method.fit(*arguments))


@each_method()
def test_eager_calls_reuse_one_compiled_program(method):
    first = method.fit(method.point(cases.weighted(0), 0.1), method.controls())
    with jax.no_tracing():
        second = method.fit(method.point(cases.ragged(), 0.2), method.controls(1, 1e-7, 999))
    assert not np.allclose(first.coef, second.coef)


@each_method(exhaustive=SLOWEST)
def test_vmap_over_data_sets_equals_eager_and_a_nan_lane_spoils_no_other(method):
    data = [cases.weighted(2, noise=0.01), cases.weighted(2), cases.ragged(), cases.weighted(3)]
    points = [method.point(rows, ridge=0.1 * (i % 2)) for i, rows in enumerate(data)]
    data[-1].y[3, 2] = np.nan
    controls = [method.controls(seed) for seed in range(len(points))]
    fits = jax.vmap(method.fit)(stack(points), stack(controls))
    for i in range(len(points) - 1):
        assert_same_fit(lane(fits, i), method.fit(points[i], controls[i]))
    assert fits.status[-1] == cj.Status.NOT_FINITE
    assert not method.iterative or fits.n_steps[-1] <= 1


@each_method(lambda method: method.keyed or method.settings, exhaustive=SLOW)
def test_vmap_over_keys_and_settings_alone_equals_eager(method):
    rows, settings = method.point(cases.ragged(), ridge=0.3)
    settings = [{name: value * factor for name, value in settings.items()} for factor in (1, 2)]
    seeds = [{"seed": 0}, {"seed": 1}]
    fits = jax.vmap(method.from_stats, (None, 0, 0))(rows.stats(), stack(settings), stack(seeds))
    for i in range(2):
        assert_same_fit(lane(fits, i), method.fit((rows, settings[i]), seeds[i]))


@each_method()
@pytest.mark.parametrize("part", ["x", "y"])
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
def test_a_value_that_is_not_finite_or_overflows_is_reported(method, part, value):
    rows, settings = method.point(cases.weighted())
    getattr(rows, part)[3, 2] = value
    fit = method.fit((rows, settings), method.controls())
    if value == 1e200 and part == "y" and fit.status == 0:  # yᵀy overflows, but may not be needed
        assert np.isfinite(fit.coef).all()
    else:
        assert fit.status == cj.Status.NOT_FINITE


@each_method(exhaustive=["auto"])
@each_case([cases.weighted, cases.ragged, cases.collinear, cases.zero_column])
def test_float32_input_gives_the_same_fit_in_float32(method, case):
    fit = method(case().astype(np.float32))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(fit)} <= {"float32", "int32", "bool"}
    assert fit.status == 0
    assert_close(fit.coef, method(case()).coef, 2e-3)


@each_method(exhaustive=["auto"])
@pytest.mark.parametrize(
    ("first", "step", "level"),
    [(2015, 1, 3), (2015, 1, 1010.5), (100, 1, 3), (1e4, 1, 3), (1.7e9, 86400, 3)],
)
def test_float32_gets_the_slope_of_years_or_says_why_not(method, first, step, level):
    rows = cases.trend(first, slope=0.5 / step, level=level, step=step)
    tight = {"max_sse": np.float32(1e-4)} if "max_sse" in method.settings else {}
    fit = method(rows.astype(np.float32), **tight)
    if fit.status == cj.Status.ILL_CONDITIONED:
        assert "float64" in cj.explain(fit)
    else:
        assert_close(fit.coef[:, 1] * step, np.full(M, 0.5), 0.02)


@each_method()
def test_float64_gets_the_slope_of_years(method):
    tight = {"max_sse": 1e-6} if "max_sse" in method.settings else {}
    fit = method(cases.trend(2015), **tight)
    assert fit.status in USABLE, cj.explain(fit)
    assert_close(fit.coef[:, 1], np.full(M, 0.5), 1e-3)


@each_method()
@each_case([cases.weighted, cases.collinear])
def test_order_of_groups_and_rows_does_not_matter(method, case):
    rows, rng = case(), np.random.default_rng(0)
    groups, within = rng.permutation(M), rng.permuted(np.tile(np.arange(N), (M, 1)), axis=1)
    shuffled = Rows(*(part[groups[:, None], within] for part in rows))
    assert_close(method(shuffled).coef, method(rows).coef[groups], 1e-6)


@each_method(exhaustive=["auto"])
@each_case([cases.weighted, cases.ragged])
@pytest.mark.parametrize(
    ("dtype", "x_unit", "y_unit"),
    [
        (np.float64, 1e9, 1),
        (np.float64, 1e-9, 1),
        (np.float64, 1, 1e12),
        (np.float64, 1e5, 1e-12),
        (np.float32, 1e6, 1),
        (np.float32, 1e-6, 1e6),
        (np.float32, 1, 1e9),
        (np.float32, 1e3, 1e-9),
    ],
)
def test_rescaling_rescales_the_answer_and_nothing_else(method, case, dtype, x_unit, y_unit):
    rows, settings = method.point(case(), ridge=0.3)
    rescaled = Rows(rows.x * x_unit, rows.y * y_unit, rows.weights).astype(dtype)
    converted = {
        name: (value * x_unit ** UNITS[name][0] * y_unit ** UNITS[name][1]).astype(dtype)
        for name, value in settings.items()
    }
    fit, expected = method(rescaled, **converted), method(rows, **settings)
    assert fit.status == expected.status
    tol = 1e-6 if dtype == np.float64 else 2e-3
    assert_close(np.asarray(fit.coef, float) * x_unit / y_unit, expected.coef, tol)


@each_method()
def test_a_weight_of_two_is_a_repeated_row(method):
    half = cases.clustered(noise=0.3).keep(N // 2)
    repeated = Rows(*(np.concatenate([part[:, : N // 2]] * 2, axis=1) for part in half))
    assert_same_fit(method(half._replace(weights=2 * half.weights)), method(repeated))


@each_method(lambda method: method.iterative)
def test_default_tolerance_lands_near_the_fixed_point(method):
    point = method.point(cases.weighted())
    exact = method.fit(point, method.controls(tol=1e-13))
    assert_close(method(point[0]).coef, exact.coef, 1e-6)


@each_method(lambda method: method.iterative)
def test_step_cap_is_kept_and_reported(method):
    fit = method.fit(method.point(cases.weighted()), method.controls(max_steps=1))
    assert fit.status == cj.Status.NOT_CONVERGED
    assert fit.n_steps == 1
    assert np.isfinite(fit.coef).all()


@each_method()
def test_anything_but_one_data_sets_stats_is_refused(method):
    rows, settings = method.point(cases.weighted())
    with pytest.raises(TypeError, match=r"stats must be the Stats from summarize.*ndarray"):
        method.from_stats(rows.x, settings, method.controls())
    with pytest.raises(ValueError, match=rf"vmap.*\(2, {M}, {D}\)"):
        method.from_stats(stack([rows.stats()] * 2), settings, method.controls())


@each_method(lambda method: method.sizes)
@pytest.mark.parametrize("size", [0, -1, M + 1])
def test_a_size_outside_one_to_m_is_named(method, size):
    with pytest.raises(ValueError, match=rf"n_(neighbors|clusters) must be .*{M}, but got {size}"):
        dataclasses.replace(method, sizes=(size,))(cases.weighted())


@each_method(lambda method: method.settings)
@pytest.mark.parametrize("value", [-1.0, np.nan, np.ones(2)])
def test_a_bad_setting_is_named(method, value):
    for name in method.settings:
        with pytest.raises(ValueError, match=f"{name} must"):
            method(cases.weighted(), **{name: value})


@each_method(lambda method: method.settings)
def test_a_bad_setting_under_jit_is_reported(method):
    rows, settings = method.point(cases.weighted())
    for name in method.settings:
        _, fit = method.grad((rows, settings | {name: np.asarray(-1.0)}), method.controls())
        assert fit.status == cj.Status.NOT_FINITE, name


@each_method(lambda method: method.name not in ("individual", "collective", "svt"))
def test_pooling_beats_both_extremes_on_clustered_data(method):
    """Not `svt`, whose shrinkage costs more than it gains at a rank of 3 in 5."""
    rows, truth = cases.draw(0, noise=0.5)
    error = np.square(method(rows).coef - truth).sum()
    assert error < np.square(reference.individual(rows) - truth).sum()
    assert error < np.square(reference.collective(rows) - truth).sum()
