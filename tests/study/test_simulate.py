import jax
import numpy as np
import pytest
from scipy import stats
from support.compare import assert_close, lane

import crucjax as cj

pytestmark = pytest.mark.xdist_group("core")

KEY = jax.random.key(0)


def test_defaults_are_the_papers_design():
    sim = jax.tree.map(np.asarray, cj.simulate(KEY, noise_std=0.3))
    noise = (sim.y - np.einsum("mnd,md->mn", sim.x, sim.coef)) / 0.3
    assert sim.x.shape == (100, 70, 6)
    assert_close(np.linalg.norm(sim.centers, axis=1), np.ones(5))
    np.testing.assert_array_equal(sim.coef, sim.centers[sim.labels])
    assert stats.kstest(sim.x.ravel(), "norm").pvalue > 0.001
    assert stats.kstest(noise.ravel(), "norm").pvalue > 0.001
    columns = np.column_stack([sim.x.reshape(-1, 6), noise.ravel()])
    assert_close(np.corrcoef(columns.T), np.eye(7), 0.05)
    sizes = np.bincount(sim.labels)
    assert np.ptp(sizes) > 1
    assert stats.chisquare(sizes).pvalue > 0.001


def test_centers_are_uniform_on_the_sphere():
    """In three dimensions each coordinate is then uniform (Archimedes)."""
    sim = cj.simulate(KEY, n_groups=2000, n_rows=1, n_features=3, n_clusters=2000)
    assert stats.kstest(np.asarray(sim.centers)[:, 0], "uniform", (-1, 2)).pvalue > 0.001


def test_balanced_sizes_differ_by_at_most_one():
    sim = cj.simulate(KEY, n_groups=13, balanced=True)
    assert sorted(np.bincount(sim.labels)) == [2, 2, 3, 3, 3]


def test_vmap_over_keys_and_noise_levels_equals_eager():
    keys, levels = jax.random.split(KEY), np.array([0.0, 2.0])
    batch = jax.jit(jax.vmap(lambda key, level: cj.simulate(key, noise_std=level)))(keys, levels)
    for i in range(2):
        jax.tree.map(assert_close, lane(batch, i), cj.simulate(keys[i], noise_std=levels[i]))
    assert not np.allclose(batch.x[0], batch.x[1])


def test_one_key_gives_the_same_draw_at_every_noise_level():
    none, some, more = (cj.simulate(KEY, noise_std=level).y for level in (0, 1, 3))
    assert_close(more - none, 3 * (some - none))


def test_a_raw_key_and_float32_work(x64_off):
    assert cj.simulate(jax.random.PRNGKey(0), n_groups=10).y.dtype == np.float32


@pytest.mark.parametrize(
    "options", [{"n_clusters": 101}, {"n_rows": 0}, {"n_features": 0}, {"noise_std": -1}]
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        cj.simulate(KEY, **options)
