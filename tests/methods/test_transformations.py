"""What every method in the table promises on meshes, under export and for accelerators.

Tracing and lowering need no devices, so most of these tests compile nothing.
"""

import functools
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec
from support import cases
from support.cases import D, M, N, Rows
from support.compare import assert_close, assert_same_fit
from support.methods import BY_NAME, METHODS, SLOW, SLOWEST, each_method
from support.plain import with_plain_kernels
from support.quick import QUICK_FLAGS

import crucjax as cj

PROGRAM = Path(__file__).parents[1] / "support" / "monte_carlo.py"
ITERATIVE = ("svt", *SLOW)
MANY = 20_000  # enough groups for the k-d tree


def mesh_with(*names):
    return AbstractMesh((2,) * len(names), names, (AxisType.Explicit,) * len(names))


def abstract_rows(*lead, size=D, mesh=None):
    sharding = None if mesh is None else NamedSharding(mesh, PartitionSpec("b"))
    shapes = (*lead, N, size), (*lead, N), (*lead, N)
    return Rows(*(jax.ShapeDtypeStruct(shape, np.float32, sharding=sharding) for shape in shapes))


def coef_of(method):
    settings = {name: np.float32(1) for name in method.settings}
    return lambda rows: method.fit((rows, settings), {"seed": 0}).coef


def gradient_of(method):
    return jax.grad(lambda rows: coef_of(method)(rows).sum())


@each_method(exhaustive=["curds_whey", *ITERATIVE])
def test_data_sets_stay_on_their_devices_under_vmap(method):
    rows = abstract_rows(4, M, mesh=mesh_with("b"))
    coef = jax.eval_shape(jax.vmap(coef_of(method)), rows)
    assert coef.shape == (4, M, D)
    assert coef.sharding.spec[0] == "b"


@each_method(exhaustive=["curds_whey", "kmeans", *SLOWEST])
def test_gradient_passes_the_checks_of_shard_map(method):
    """They also refuse a result that would vary along the second axis, where the rows do not."""
    mesh, parts = mesh_with("b", "unused"), PartitionSpec("b")
    mapped = jax.shard_map(gradient_of(method), mesh=mesh, in_specs=parts, out_specs=parts)
    assert jax.eval_shape(mapped, abstract_rows(2 * M, mesh=mesh)).x.shape == (2 * M, N, D)


@pytest.mark.exhaustive
@pytest.mark.timeout(1200)
def test_two_devices_give_the_answers_of_one():
    variables = {"XLA_FLAGS": QUICK_FLAGS, **os.environ, "PYTHONPATH": str(PROGRAM.parents[1])}
    done = subprocess.run([sys.executable, PROGRAM], env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    report = json.loads(done.stdout.splitlines()[-1])
    assert list(report) == [method.name for method in METHODS]
    for name, found in report.items():
        assert found.pop("exchanged") < M, f"{name} sends a data set to another device"
        assert max(found.values()) < 1e-6, (name, found)


@each_method()
def test_a_plain_call_transfers_nothing_implicitly(method):
    rows, settings = method.point(cases.weighted(), 0.3)
    expected = method.fit((rows, settings), {"seed": 0})
    key, rows = [jax.random.key(0)] * method.keyed, jax.device_put(rows)
    with jax.transfer_guard("disallow"):
        fit = getattr(cj, method.name)(*key, rows.stats(), *method.sizes, **settings)
    assert_same_fit(fit, expected)


@functools.cache
def exported(name, size):
    """For every platform at once. It refuses a callback, and calls that it cannot serialize."""
    method = BY_NAME[name]
    rows = abstract_rows(MANY, size=size)
    program = jax.jit(jax.value_and_grad(lambda rows: coef_of(method)(rows).sum()))
    return {
        platform: jax.export.export(program, platforms=[platform])(rows).mlir_module()
        for platform in ("cpu", "cuda", "tpu")
    }


def assert_full_precision(text):
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert not [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]


def assert_suits_an_accelerator(text):
    assert_full_precision(text)
    assert not re.search("lapack|callback", re.sub("loc.*", "", text))
    blocks = re.findall(rf"dynamic_slice .*sizes = \[(\d+).*\(tensor<{MANY}x", text)
    assert not [length for length in map(int, blocks) if 1 < length < 1000]


@each_method(exhaustive=["curds_whey", "soft_local", *ITERATIVE])
@pytest.mark.parametrize("size", [3, pytest.param(32, marks=pytest.mark.exhaustive)])
def test_exports_for_every_platform_and_accelerators_get_whole_batches(method, size):
    texts = exported(method.name, size)
    assert "@lapack_" in texts["cpu"]
    for platform in ("cuda", "tpu"):
        assert_suits_an_accelerator(texts[platform])
    batches = re.findall(r"@cusolver_\w+\(.*?: \(tensor<(\d+)x\d+x\d+x", texts["cuda"])
    assert method.name == "collective" or max(map(int, batches)) >= MANY


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_what_surrounds_a_fit_has_full_precision_and_no_callback(platform):
    def work(x, y, groups):
        parts = cj.separate(cj.summarize(x, y, groups, n_groups=MANY), own=[0], common=[1])
        known = parts.restore(cj.uncertainty(cj.individual(parts.stats), parts.stats))
        return cj.local(parts.stats, 3), known, cj.predict(known, x, groups)

    rows, groups = np.zeros((2 * MANY, 3), np.float32), np.zeros(2 * MANY, np.int32)
    traced = jax.jit(work).trace(rows, rows[:, 0], groups)
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert_full_precision(text)
    assert "callback" not in text


def many_groups_mixed(stats, init):
    """With no gradient, so that it takes the quick kernels."""
    fit = cj.mixed(jax.random.key(0), stats, 2, init=init)
    return fit, cj.uncertainty(fit, stats), cj.new_groups(fit, stats, stats)


def steps_and_posterior(stats, init):
    def loss(init):
        fit = cj.mixed(jax.random.key(0), stats, 2, init=init, n_steps=2)
        found = cj.posterior(stats, fit.centers, fit.noise_var, covariance=fit.covariance)
        return found.log_likelihood.sum() + found.coef.sum()

    return jax.grad(loss)(init)


def from_blocks(stats, _):
    near = cj.blocks.nearest(cj.blocks.least_squares(stats).coef, 3)
    return cj.blocks.pool(stats, near), cj.blocks.pool_weighted(stats, stats.count[None])


@pytest.mark.exhaustive
@pytest.mark.parametrize("work", [many_groups_mixed, steps_and_posterior, from_blocks])
def test_other_programs_suit_accelerators(work):
    stats = jax.eval_shape(Rows.stats, abstract_rows(MANY, size=3))
    traced = jax.jit(work).trace(stats, np.zeros((2, 3), np.float32))
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert_suits_an_accelerator(text)


def test_a_plain_call_on_a_cpu_neither_traces_the_plain_kernels_nor_hides_them_later():
    stats = cases.clustered(shape=(7, 3, 2)).stats()
    with mock.patch.object(jax.lax, "platform_dependent", side_effect=AssertionError):
        cj.individual(stats)
    lowered = jax.jit(cj.individual).trace(stats).lower(lowering_platforms=("cuda",))
    assert "potrf" in lowered.as_text()


def test_the_tree_serves_jit_on_a_cpu_and_can_be_turned_off():
    stats = jax.eval_shape(Rows.stats, abstract_rows(MANY, size=2))
    for tree in (True, False):
        text = jax.jit(functools.partial(cj.local, n_neighbors=3, tree=tree)).lower(stats).as_text()
        assert ("callback" in text) == tree


@pytest.mark.exhaustive
def test_an_exported_program_finds_the_neighbors_of_the_tree():
    stats = cases.clustered(shape=(2**14, 4, 2)).stats()
    program = jax.export.export(jax.jit(lambda *sums: cj.local(cj.Stats(*sums), 3).neighbors))
    sums = jax.tree.leaves(stats)
    np.testing.assert_array_equal(program(*sums).call(*sums), cj.local(stats, 3).neighbors)


@each_method(exhaustive=["local", "curds_whey", "soft_local", *ITERATIVE])
def test_plain_kernels_give_the_same_fit(method):
    plain = jax.jit(with_plain_kernels(method.fit))
    # In these, rounding picks one of several clusterings that are equally good.
    tied = cases.identical_groups, cases.identity_estimates, cases.ones_estimates
    for case in (cases.weighted, *cases.DEGENERATE):
        arguments = method.point(case()), method.controls()
        fit, expected = plain(*arguments), method.fit(*arguments)
        assert fit.status == expected.status, case.__name__
        if case in tied and hasattr(fit, "labels"):
            stats = case().stats()
            errors = (cj.sse(stats, one.coef).sum() / stats.energy.sum() for one in (fit, expected))
            assert_close(*errors, 1e-5, case.__name__)
        else:
            assert_close(fit.coef, expected.coef, 1e-6, case.__name__)
    rows, settings = method.point(cases.weighted())
    rows.x[3, 2] = np.nan
    assert plain((rows, settings), method.controls()).status == cj.Status.NOT_FINITE
