"""`sweep`, against NumPy on data sets that are drawn one at a time."""

import functools
import os
import signal
import subprocess
import sys
import threading
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import crucjax as cj

KEY, M, N, D, R = jax.random.key(3), 6, 8, 2, 5
LEVELS = [0, 20, -20]
SMALL = functools.partial(cj.simulate, n_groups=M, n_rows=N, n_features=D, n_clusters=2)


def moments(key, stats):
    return cj.Fit(stats.moment / stats.count[:, None], 0)


def by_numpy(key, stats, data):
    coef = [np.linalg.lstsq(x, y)[0] for x, y in zip(*map(np.array, (data.x, data.y)), strict=True)]
    return SimpleNamespace(coef=np.array(coef))


def shrinking(key, stats):
    return cj.Fit(jnp.array([1, 0.5, 0])[:, None, None] * moments(key, stats).coef[None], 0)


MOMENTS = cj.Contender(moments)


def sweep(methods, **options):
    options = {"snr_db": LEVELS, "n_realizations": R, "simulate": SMALL} | options
    return cj.sweep(KEY, methods, **options)


@functools.cache
def drawn():
    """x, y and coef, each with axes of levels and realizations."""
    keys = [jax.random.split(jax.random.fold_in(KEY, number))[0] for number in range(R)]
    sims = [[SMALL(key, noise_std=10 ** (-snr / 20)) for key in keys] for snr in LEVELS]
    return [np.array([[getattr(s, n) for s in row] for row in sims]) for n in ("x", "y", "coef")]


def errors_of(scale=1.0):
    x, y, coef = drawn()
    return ((scale * (x * y[..., None]).mean(-2) - coef) ** 2).sum(-1).mean(-1)


@pytest.fixture(scope="module")
def result():
    return sweep(
        {
            "EM robust": lambda key, stats: cj.individual(stats),
            "_numpy $": by_numpy,
            "path": shrinking,
            "few": cj.Contender(moments, n_realizations=2, keep=lambda fit, data: {"y": data.y}),
            "threads": cj.Contender(moments, run="threads"),
            "broken": lambda key, stats, scale=np.nan: cj.Fit(scale * stats.moment, 0),
        }
    )


def test_errors_are_those_of_each_data_set_whichever_way_a_method_is_called(result):
    x, y, coef = drawn()
    own = np.linalg.solve(x.mT @ x, x.mT @ y[..., None])[..., 0]
    for name in "EM robust", "_numpy $":
        np.testing.assert_allclose(result.errors[name], ((own - coef) ** 2).sum(-1).mean(-1))
    np.testing.assert_allclose(result.errors["threads"], errors_of())
    np.testing.assert_allclose(result.errors["few"], errors_of()[:, :2])
    np.testing.assert_allclose(result.kept["few"]["y"], y[:, :2])


def test_a_path_is_scored_at_the_best_size_of_each_level(result):
    path = np.stack([errors_of(scale) for scale in (1, 0.5, 0)], axis=-1)
    best = path.mean(1).argmin(1)
    assert len(set(best)) > 1
    np.testing.assert_allclose(result.paths["path"], path)
    np.testing.assert_array_equal(result.best_sizes["path"], best + 1)
    np.testing.assert_allclose(result.errors["path"].mean(1), path.mean(1).min(1))


def test_the_table_and_the_figure_show_every_method_and_failures(result):
    assert "broken: 15 of 15 fits are NOT_FINITE" in repr(result)
    figure = result.plot()
    figure.draw_without_rendering()
    (axes,) = figure.axes
    assert len(axes.get_legend().texts) == len(result.errors)
    np.testing.assert_allclose(axes.lines[4].get_xydata().T[1], errors_of().mean(1)[[2, 0, 1]])


@pytest.mark.parametrize("chunk_size", [2, 7])
def test_blocks_that_do_not_divide_the_work_change_nothing(chunk_size):
    result = sweep({"m": MOMENTS}, chunk_size=chunk_size)
    np.testing.assert_allclose(result.errors["m"], errors_of())


def long_rows(key, noise_std):
    sim = SMALL(key, noise_std=noise_std)
    rows = {"x": sim.x.reshape(-1, D), "y": sim.y.ravel(), "groups": np.repeat(np.arange(M), N)}
    return rows | {"coef": sim.coef}


def sums_on_the_host(key, noise_std):
    sim = jax.device_get(SMALL(key, noise_std=float(noise_std)))
    return SimpleNamespace(stats=cj.summarize(sim.x, sim.y), coef=sim.coef, label="host")


@pytest.mark.parametrize("simulate", [long_rows, sums_on_the_host])
def test_other_simulators(simulate):
    np.testing.assert_allclose(sweep({"m": MOMENTS}, simulate=simulate).errors["m"], errors_of())


def test_a_simulator_with_its_own_random_numbers_is_not_frozen_by_tracing():
    rng = np.random.default_rng(0)

    def simulate(key, noise_std):
        y = noise_std * rng.standard_normal((M, N))
        return {"x": np.ones((M, N, D)), "y": y, "coef": np.zeros((M, D))}

    assert len(set(sweep({"m": MOMENTS}, simulate=simulate).errors["m"][0])) == R


def test_a_contender_is_traced_once_for_all_levels_and_sweeps(x64_off):
    traces = []
    counted = cj.Contender(lambda key, stats: traces.append(1) or moments(key, stats))
    for _ in range(2):
        result = sweep({"m": counted, "threads": cj.Contender(moments, run="threads")})
    assert len(traces) == 1
    assert result.errors["m"].dtype == result.errors["threads"].dtype == np.float32


def test_ctrl_c_does_not_wait_for_a_running_fit_and_starts_no_more():
    release, first, started, ended = threading.Event(), threading.Lock(), [], []

    def stuck(key, stats):
        started.append(1)
        if first.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        ended.append(release.wait(60))

    with pytest.raises(KeyboardInterrupt):
        sweep({"stuck": cj.Contender(stuck, run="threads")})
    assert not ended and len(started) <= 4
    release.set()


@pytest.mark.exhaustive
def test_all_devices_take_part_and_change_nothing(tmp_path):
    code = f"""
import functools, jax, numpy as np, crucjax as cj
jax.config.update("jax_enable_x64", True)
simulate = functools.partial(cj.simulate, **{SMALL.keywords})
moments = lambda key, stats: cj.Fit(stats.moment / stats.count[:, None], 0)
place = cj.Contender(moments, keep=lambda fit, data: jax.lax.axis_index("realizations"))
em = lambda key, stats: cj.em(key, stats, 2, n_starts=1, refine=False)
methods = dict(m=place, plain=cj.Contender(moments, run="plain"), em=em, own=cj.Contender(em, run="plain"))
result = cj.sweep(jax.random.key(3), methods, snr_db={LEVELS}, n_realizations={R}, simulate=simulate)
np.savez("out", devices=result.kept["m"], **result.errors)
"""  # noqa: E501
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
    found = np.load(tmp_path / "out.npz")
    assert set(found["devices"].ravel()) == {0, 1, 2}
    np.testing.assert_allclose([found["m"], found["plain"]], [errors_of()] * 2)
    np.testing.assert_allclose(found["em"], found["own"], rtol=1e-5)


@pytest.mark.parametrize(
    ("methods", "options", "error", "words"),
    [
        ([moments], {}, TypeError, "must be a dict"),
        ({}, {}, ValueError, "number of methods"),
        ({"IR": cj.individual}, {}, TypeError, "(?s)lambda key, stats.*'IR'"),
        ({"mine": lambda key, stats: stats.moment}, {}, TypeError, "(?s)return a fit.*'mine'"),
        ({"m": lambda key, stats: cj.Fit(stats.moment[:1], 0)}, {}, ValueError, "must have shape"),
        ({"m": moments}, {"snr_db": []}, ValueError, "snr_db"),
        ({"m": moments}, {"snr_db": [np.nan]}, ValueError, "snr_db"),
        ({"m": moments}, {"n_realizations": 0}, ValueError, "n_realizations"),
        ({"m": moments}, {"simulate": lambda key, noise_std: 1}, TypeError, "`x`, `y` and `coef`"),
    ],
)
def test_bad_arguments_are_named(methods, options, error, words):
    with pytest.raises(error, match=words):
        sweep(methods, **options)
