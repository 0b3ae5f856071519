"""`train`, against NumPy on the raw rows and against known answers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import crucjax as cj

M, N = 6, 8
KEY = jax.random.key(0)
RATE = 0.01
SGD, ADAM = optax.sgd(RATE), optax.adam(0.05)
GROUPS = np.repeat(np.arange(M), N)
SIZES = np.array([8, 8, 5, 2, 1, 0])
REAL = np.arange(N)[None] < SIZES[:, None]

rng = np.random.default_rng(0)
X = rng.uniform(0.5, 2, (M, N, 1))
Y = np.array([2.0, -2] * 3)[:, None] * X[..., 0] ** 2 + 0.01 * rng.standard_normal((M, N))


def power(params, x):
    """Its derivative is not finite at x = 0, so padding cannot be replaced by zeros."""
    return jnp.exp(params["power"] * jnp.log(x))


def individual(key, stats, params):
    return cj.individual(stats)


def train(x=X, y=Y, groups=None, *, key=KEY, features=power, params=None, **options):
    options = {"method": individual, "optimizer": ADAM, "n_steps": 150} | options
    params = {"power": 1.0} if params is None else params
    return cj.train(key, features, params, x, y, groups, **options)


def padded(values, filler=np.nan):
    return np.where(REAL.reshape(M, N, *[1] * (values.ndim - 2)), values, filler)


@pytest.fixture(scope="module")
def watched():
    """Ragged training whose weights are powers of 2, so that each count spells the rows fitted."""
    counts = []

    def method(key, stats, params):
        jax.debug.callback(lambda count: counts.append(np.array(count)), stats.count, ordered=True)
        return cj.individual(stats, ridge=params["ridge"])

    weights = REAL * 2.0 ** np.arange(N)
    options = {"method": method, "optimizer": SGD, "weights": weights, "n_steps": 400}
    result = train(padded(X), padded(Y), params={"power": 1.0, "ridge": 3.0}, **options)
    jax.effects_barrier()
    fitted = (np.array(counts, int)[..., None] >> np.arange(N)) % 2 == 1
    return jax.device_get(result), weights, fitted


def test_steps_are_gradient_descent_on_the_weighted_error_of_rows_not_fitted(watched):
    result, weights, fitted = watched

    def loss(point, kept):
        z, w = X[..., 0] ** point[0], weights * kept
        slopes = (w * z * Y).sum(1) / ((w * z * z).sum(1) + point[1])
        return np.average((slopes[:, None] * z - Y) ** 2, weights=weights * ~kept)

    point, losses = np.array([1.0, 3.0]), []
    for kept in fitted:
        losses.append(loss(point, kept))
        slope = [loss(point + h, kept) - loss(point - h, kept) for h in 1e-6 * np.eye(2)]
        point = point - RATE * np.array(slope) / 2e-6
    np.testing.assert_allclose(result.losses, losses, rtol=1e-6)
    np.testing.assert_allclose([result.params["power"], result.params["ridge"]], point, rtol=1e-6)
    assert result.status == 0 and not result.skipped.any()


def test_each_row_is_held_out_its_share_of_the_time_and_each_group_keeps_one(watched):
    held = REAL & ~watched[2]
    assert [set(column) for column in held.sum(2).T] == [{2}, {2}, {1, 2}, {0, 1}, {0}, {0}]
    np.testing.assert_allclose(held.mean(0)[:4][REAL[:4]], 0.25, atol=0.08)


@pytest.mark.parametrize("share", [1e-6, 0.999])
def test_extreme_shares_leave_rows_on_both_sides(share):
    result = train(held_out=share)
    assert result.status == 0
    assert abs(result.params["power"] - 2) < 0.05


def test_long_rows_train_like_padded_ones_whatever_the_padding_holds():
    wanted = train(padded(X, 7.0), padded(Y, 7.0), weights=REAL * 1.0)
    x, y = padded(X).reshape(-1, 1), padded(Y, np.inf).ravel()
    groups = np.where(REAL.ravel(), GROUPS, -1)
    long = train(x, y, groups, n_groups=M, weights=REAL.ravel() * 1.0)
    np.testing.assert_allclose(long.losses, wanted.losses, rtol=1e-8)

    order = np.random.default_rng(1).permutation(M * N)
    mixed = train(x[order], y[order], groups[order], n_groups=M, weights=REAL.ravel()[order] * 1.0)
    assert abs(mixed.params["power"] - 2) < 0.02


def test_rows_may_be_integer_tokens():
    tokens, values = np.tile(np.arange(N) % 2, (M, 1)), np.array([1.0, 3.0])
    y = np.arange(1, M + 1)[:, None] * values[tokens]
    result = train(tokens, y, features=lambda table, x: table[x], params=np.ones((2, 1)))
    assert result.params[1, 0] / result.params[0, 0] == pytest.approx(3, rel=0.01)


def test_em_learns_and_its_unconverged_steps_are_skipped_and_reported():
    def method(key, stats, params):
        # One step from so far a start cannot converge.
        steps = jnp.where(jax.random.bernoulli(key, 0.3), 1, 100)
        return cj.em(key, stats, 2, init=np.array([[5.0], [-5.0]]), max_steps=steps)

    with pytest.warns(RuntimeWarning, match=r"skipped \d+ of 150 steps.*did not converge"):
        result = train(method=method)
    assert 20 < result.skipped.sum() < 70
    np.testing.assert_array_equal(result.statuses, result.skipped * int(cj.Status.NOT_CONVERGED))
    assert "did not converge" in cj.explain(result)
    assert optax.tree.get(result.opt_state, "count") == 150 - result.skipped.sum()
    assert abs(result.params["power"] - 2) < 0.03


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"y": padded(Y)}, "rows hold NaN"),
        ({"features": lambda p, x: x + jnp.sqrt(p["power"] - 1)}, "derivative of `features`"),
        ({"optimizer": optax.sgd(np.inf)}, "the optimizer"),
    ],
)
def test_what_is_not_finite_never_reaches_the_parameters(options, cause):
    with pytest.warns(RuntimeWarning, match=f"skipped 150 of 150.*{cause}"):
        result = train(**options)
    assert result.params["power"] == 1
    assert (result.statuses == cj.Status.NOT_FINITE).all()


@pytest.mark.exhaustive
def test_a_bandwidth_is_learned():
    def method(key, stats, params):
        return cj.soft_local(stats, jnp.exp(params["log_bandwidth"]))

    # At first the two clusters, 4 apart, are pooled.
    result = train(params={"power": 2.0, "log_bandwidth": np.log(4)}, method=method)
    assert np.exp(result.params["log_bandwidth"]) < 1.5
    assert result.losses[-1] < result.losses[0] / 100


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), optax.polyak_sgd(), optax.noisy_sgd(0.2, eta=1e-6, key=0)],
    ids=["line search", "needs the loss", "holds a key"],
)
def test_optimizers_with_special_needs(optimizer):
    assert abs(train(optimizer=optimizer).params["power"] - 2) < 0.05


@pytest.mark.parametrize("long", [False, True], ids=["padded", "long"])
def test_a_minibatch_is_some_whole_groups_and_all_get_their_turn(long):
    # Each row's weight is its own power of 2, so that a count spells the rows fitted.
    weights, counts = REAL * 2.0 ** np.arange(M * N).reshape(M, N), []

    def method(key, stats, params):
        jax.debug.callback(lambda count: counts.append(np.array(count)), stats.count, ordered=True)
        return cj.individual(stats)

    order = np.random.default_rng(1).permutation(M * N)
    rows = padded(X), padded(Y), None, weights
    if long:
        rows = (
            part.reshape(-1, *part.shape[2:])[order]
            for part in (*rows[:2], GROUPS.reshape(M, N), weights)
        )
    *rows, weights = rows
    options = {"method": method, "optimizer": optax.sgd(0.0), "n_groups": M}
    result = train(*rows, weights=weights, batch_size=2, **options)
    jax.effects_barrier()
    fitted = ((np.array(counts, int)[..., None] >> np.arange(M * N)) % 2 == 1).reshape(-1, 2, M, N)
    assert not result.skipped.any()
    assert (fitted.any(3).sum(2) <= 1).all() and (fitted.any(3).sum(1) <= 1).all()
    assert len({tuple(step) for step in fitted.any((1, 3))}) >= 12
    assert (fitted.any((0, 1)) == REAL).all()
    for kept, loss in zip(fitted.any(1), result.losses, strict=True):
        z, w = X[..., 0], REAL * 2.0 ** np.arange(M * N).reshape(M, N) * kept.any(1)[:, None]
        slopes = (w * kept * z * Y).sum(1) / np.maximum((w * kept * z * z).sum(1), 1e-9)
        assert loss == pytest.approx(np.average((slopes[:, None] * z - Y) ** 2, weights=w * ~kept))


def test_an_equinox_module_is_trained_and_its_settings_are_left_alone():
    import equinox as eqx

    layers = [eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=KEY), eqx.nn.Dropout(0.25, inference=True)]
    start, optimizer = {"net": eqx.nn.Sequential(layers), "log_ridge": -5.0}, optax.adamw(0.03)
    result = train(
        features=lambda params, x: jax.vmap(jax.vmap(params["net"]))(x),
        method=lambda key, stats, params: cj.individual(stats, ridge=jnp.exp(params["log_ridge"])),
        params=start,
        optimizer=optimizer,
        batch_size=3,
        n_steps=1000,
    )
    mlp, dropout = result.params["net"].layers
    assert (mlp.activation, dropout.p, dropout.inference) == (jnp.tanh, 0.25, True)
    assert result.params["log_ridge"] != -5
    ends = mlp(np.array([2.0])) / mlp(np.array([1.0]))
    assert ends[0] == pytest.approx(4, rel=0.1)


def test_going_on_keeps_the_optimizer_state_and_compiles_nothing():
    traces = []

    def features(params, x):
        traces.append(x.shape)
        return power(params, x)

    first = train(features=features)
    options = {"params": first.params, "opt_state": first.opt_state, "held_out": 0.5}
    second = train(2 * X, -Y, key=jax.random.key(1), features=features, **options)
    assert len(traces) == 1
    assert optax.tree.get(second.opt_state, "count") == 300
    with pytest.raises(dataclasses.FrozenInstanceError):
        second.params = None


def test_jit_and_vmap_match_plain_calls_and_a_bad_lane_stays_alone():
    x, y, ones = X.reshape(-1, 1), Y.ravel(), np.ones(M * N)

    def run(rate, share, groups, weights):
        options = {"optimizer": optax.adam(rate), "held_out": share, "weights": weights}
        return train(x, y, groups, n_groups=M, **options)

    good = (0.05, 0.25, GROUPS, ones)
    lanes = [
        good,
        (0.05, 1.5, GROUPS, ones),
        (0.05, -0.5, GROUPS, ones),
        (0.05, 0.25, np.r_[M, GROUPS[1:]], ones),
        (0.05, 0.25, GROUPS, np.r_[-1, ones[1:]]),
        (0.05, 0.25, GROUPS, 0 * ones),
    ]
    batch = jax.jit(jax.vmap(run))(*map(np.array, zip(*lanes, strict=True)))
    np.testing.assert_allclose(batch.losses[0], run(*good).losses, rtol=1e-8)
    assert batch.status.tolist() == [0] + 5 * [cj.Status.NOT_FINITE]
    assert batch.skipped[1:].all() and (batch.params["power"][1:] == 1).all()


def test_float32_stays_float32_under_strict_promotion():
    with jax.numpy_dtype_promotion("strict"):
        start = {"power": np.float32(1)}
        result = train(np.float32(X), np.float32(Y), params=start, optimizer=optax.sgd(0.2))
    assert result.losses.dtype == result.params["power"].dtype == np.float32
    assert abs(float(result.params["power"]) - 2) < 0.02


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"key": 0}, TypeError, "key must be"),
        ({"n_steps": 0}, ValueError, "n_steps must be at least 1"),
        ({"batch_size": M + 1}, ValueError, "batch_size must be from 1 to the number of groups"),
        ({"held_out": 0}, ValueError, "held_out must be"),
        ({"held_out": 1}, ValueError, "held_out must be"),
        ({"method": cj.individual}, TypeError, "lambda key, stats, params"),
        ({"method": "em"}, TypeError, "not a callable"),
        ({"method": lambda key, stats, params: stats.moment}, TypeError, "must return a fit"),
        ({"method": lambda key, stats, params: cj.local_path(stats, 2)}, ValueError, "not a path"),
        ({"features": lambda x: x}, TypeError, r"features\(params, x\)"),
        ({"features": lambda params, x: x[..., 0]}, ValueError, "a vector for each"),
        ({"optimizer": optax.adam}, TypeError, "optimizer must be"),
        ({"params": {"power": 1}}, TypeError, r"params\['power'\] must hold floats"),
        ({"x": X[:, 1:]}, ValueError, "one row for each value of y"),
        ({"y": Y.ravel()}, ValueError, "pass `groups`"),
        ({"weights": -np.ones((M, N))}, ValueError, "weights must be"),
        ({"x": X[:, :1], "y": Y[:, :1]}, ValueError, "No group has two rows"),
    ],
)
def test_bad_arguments_are_named(options, error, words):
    with pytest.raises(error, match=words):
        train(**options)
