"""The posterior at given scales, against one dense normal model of all the raw rows."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag
from support.compare import assert_close

import crucjax as cj
from crucjax.methods.hierarchical.moments import moments
from crucjax.methods.hierarchical.posterior import Model, pool, solve, whiten_rows
from crucjax.methods.hierarchical.problem import check_roles, prepare
from crucjax.methods.hierarchical.state import Kind, Local, first_state

M, N, K = 8, 5, 2


@pytest.mark.parametrize("varies", [True, False])
def test_means_are_those_of_one_joint_normal_model(varies):
    """Columns 0 and 1 vary, 2 is common and 3 is penalized. The clusters are far apart."""
    rng, labels = np.random.default_rng(0), np.arange(M) % K
    x = rng.normal(size=(M, N, 4)) + rng.normal(size=(M, 1, 4))
    x[..., 0] = 1
    y = x.sum(2) + 50 * labels[:, None] + rng.normal(size=(M, N))
    problem = prepare(cj.summarize(x, y), check_roles(4, [2], [[3]]))
    shared = dataclasses.replace(
        first_state(problem, K).shared,
        log_pivots=np.log([0.05, 0.03]),
        slants=np.array([[0, 0], [0.4, 0]]),
        log_priors=np.log([0.1, 0.3, 0.2, 0.05]),
    )
    local = Local(0.3 * rng.normal(size=M), 0.3 * rng.normal(size=M), np.eye(K)[labels])
    model = Model(problem.frame, problem.scales, Kind(np.array(varies), np.array(True)), shared)

    @jax.jit
    def posterior_means(model, groups, local):
        found = solve(model, pool(whiten_rows(model, groups, local)))
        return moments(model, found, groups, local, False).coef

    # The unknowns are the mean (4), Γ (2 by 2), the offsets (K by 2) and the deviations (M by 2).
    factors, context = np.asarray(problem.frame.factors), np.asarray(problem.groups.context)
    assert np.abs(context[:, 1]).min() > 0
    factor, varying = varies * np.asarray(shared.factor), np.eye(4, 2)
    maps = [
        np.hstack(
            [
                np.eye(4),
                varies * np.kron(varying, context[m]),
                np.kron(np.eye(K)[labels[m]], varying),
                np.kron(np.eye(M)[m], varying @ factor * np.exp(-local.log_weight[m] / 2)),
            ]
        )
        for m in range(M)
    ]
    of_context = np.repeat([0.3, 0.2] * (np.asarray(shared.factor) ** 2).sum(1), 2)
    variances = [
        np.inf,
        0.1,
        0.1,
        0.05,
        *of_context,
        *[problem.scales.spread] * 2 * K,
        *[1] * 2 * M,
    ]
    roots = np.exp((local.log_precision - shared.log_noise) / 2)[:, None]
    design = block_diag(*(x * factors[:4] * roots[..., None])) @ np.vstack(maps)
    precision = design.T @ design + np.diag(1 / np.array(variances, float))
    unknowns = np.linalg.solve(precision, design.T @ (y * factors[4] * roots).ravel())
    assert_close(posterior_means(model, problem.groups, local), np.array(maps) @ unknowns, 1e-8)
