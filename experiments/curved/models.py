"""The models compared, each with its grid of settings."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from common.options import Options
from jax import Array

import crucjax as cj
from curved import network
from curved.data import Task
from curved.predictors import Heads, Pooled, Predictor

Method = Callable[[Array, cj.Stats, Any], cj.Fit]


@dataclass(frozen=True)
class Model:
    """`candidates(task, **setting)` yields predictors: one, or one for each stretch of training."""

    name: str
    candidates: Callable[..., Iterator[Predictor]]
    grid: dict[str, Sequence[Any]]

    def settings(self) -> list[dict[str, Any]]:
        combinations = itertools.product(*self.grid.values())
        return [dict(zip(self.grid, values, strict=True)) for values in combinations]


def models(options: Options) -> list[Model]:
    em = {"K": options.K}
    sizes = sorted({min(size, options.groups) for size in options.T})
    adam = {"steps": [options.steps], "rate": options.rates, "decay": options.decays}
    heads = adam | {"penalty": options.penalties}
    fourier = {"size": options.fourier, "frequency": options.frequencies, "ridge": options.ridges}
    return [
        Model("linear EM", _linear_em, em),
        Model("linear LoR", _linear_local, {"T": sizes, "ridge": [0, 10, 30, 100, 300]}),
        Model("one network", _one_network, adam),
        Model("head per group", _head_per_group, heads),
        Model("head per group, then EM", _heads_then_em, heads | em),
        Model("random features, EM", _random_em, fourier | em),
        Model("learned through EM", _through_em, adam | em),
        Model("learned through soft_local", _through_soft_local, adam),
    ]


def _pool(
    task: Task, features: Callable[[Any], Any], method: Callable[[cj.Stats], cj.Fit], **notes: int
) -> Pooled:
    stats = cj.summarize(features(task.training.x), task.training.y)
    fit = method(stats)
    return Pooled(features, fit.coef, status=int(fit.status), fit=fit, stats=stats, **notes)


def _em(task: Task, K: int) -> Callable[..., cj.Fit]:
    return partial(cj.em, jax.random.key(task.seed), n_clusters=K, tol=1e-5)


def _linear_em(task: Task, K: int) -> Iterator[Predictor]:
    yield _pool(task, network.with_constant, _em(task, K))


def _linear_local(task: Task, T: int, ridge: float) -> Iterator[Predictor]:
    yield _pool(task, network.with_constant, partial(cj.local, n_neighbors=T, ridge=ridge))


def _random_em(
    task: Task, size: int, frequency: float, ridge: float, K: int
) -> Iterator[Predictor]:
    # `ridge` is for each group, so that one grid suits any number of them.
    method = partial(_em(task, K), ridge=ridge * len(task.training.y) / K)
    yield _pool(task, network.random_features(task, size, frequency), method)


@functools.cache  # two models start from the same networks
def _with_heads(task: Task, n_heads: int, steps: int, **settings: float) -> list[Predictor]:
    return [
        Predictor(partial(network.features, params), network.heads(params), steps=done)
        for done, params in network.train_heads(task, n_heads, steps, **settings)
    ]


def _one_network(task: Task, **settings: Any) -> Iterator[Predictor]:
    yield from _with_heads(task, 1, penalty=0.0, **settings)


def _head_per_group(task: Task, **settings: Any) -> Iterator[Predictor]:
    for trained in _with_heads(task, len(task.training.y), **settings):
        yield Heads(trained.features, trained.coef, trained.steps, task=task)


def _heads_then_em(task: Task, K: int, **settings: Any) -> Iterator[Predictor]:
    for trained in _head_per_group(task, **settings):
        yield _pool(task, trained.features, _em(task, K), steps=trained.steps)


@functools.cache  # so that `train` sees one function for each K, and compiles it once
def _quick_em(K: int) -> Method:
    return lambda key, stats, params: cj.em(key, stats, K, n_starts=2, refine=False, tol=1e-5)


def _soft_local(key: Any, stats: cj.Stats, params: Any) -> cj.Fit:
    return cj.soft_local(stats, jnp.exp(params["bandwidth"]), ridge=jnp.exp(params["ridge"]))


def _through_em(task: Task, K: int, **settings: Any) -> Iterator[Predictor]:
    for params, notes in _train(task, network.start(task), _quick_em(K), **settings):
        yield _pool(task, partial(network.features, params), _em(task, K), **notes)


def _through_soft_local(task: Task, **settings: Any) -> Iterator[Predictor]:
    start = network.start(task) | {"bandwidth": jnp.float32(-1), "ridge": jnp.float32(0)}
    for params, notes in _train(task, start, _soft_local, **settings):
        method = partial(_soft_local, None, params=params)
        yield _pool(task, partial(network.features, params), method, **notes)


def _train(
    task: Task, params: Any, method: Method, steps: int, rate: float, decay: float
) -> Iterator[tuple[Any, dict[str, int]]]:
    opt_state, skipped = network.start_optimizer(steps, params, rate, decay), 0
    stretch = steps // network.N_STRETCHES
    for done in range(stretch, steps + 1, stretch):
        result = cj.train(
            jax.random.fold_in(jax.random.key(task.seed), done),
            network.features,
            params,
            *task.training,
            method=method,
            optimizer=network.optimizer(steps),
            n_steps=stretch,
            opt_state=opt_state,
        )
        params, opt_state = result.params, result.opt_state
        skipped += int(result.skipped.sum())
        yield params, {"steps": done, "skipped": skipped}
