"""Fits on groups spread over devices, beside one device's: `python sharded.py NAME [...]`."""

import json
import math
import re
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import crucjax as cj

jax.config.update("jax_enable_x64", True)
M, D, K = 4000, 3, 3
COLLECTIVE = re.compile(
    r"= (.*?) (?:all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute)(?:-start)?\("
)
METHODS = {
    "individual": lambda key, stats: cj.individual(stats),
    "collective": lambda key, stats: cj.collective(stats),
    "em": lambda key, stats: cj.em(key, stats, K, n_starts=2),
    "kmeans": lambda key, stats: cj.kmeans(key, stats, K, n_starts=2),
    "mixed": lambda key, stats: cj.mixed(key, stats, 2, n_starts=2, noise="group", refine=False),
    "svt": lambda key, stats: cj.svt(stats),
    "local": lambda key, stats: cj.local(stats, 3),
}


def rows():
    """Clusters whose members vary a little, with some singular groups and an empty one."""
    rng = np.random.default_rng(0)
    coef = rng.normal(size=(K, D))[rng.integers(K, size=M)] + 0.2 * rng.normal(size=(M, D))
    x = rng.normal(size=(M, 10, D))
    weights = np.ones((M, 10))
    weights[::97, 2:] = weights[5] = 0
    return x, (x @ coef[..., None])[..., 0] + 0.5 * rng.normal(size=(M, 10)), weights


def compare(names, spread):
    """Print each method's distance from one device's fit, and the most numbers in any exchange."""
    key, (x, y, weights) = jax.random.key(0), rows()
    whole = cj.summarize(x, y, weights=weights)
    parts = cj.summarize(spread(x), spread(y), weights=spread(weights))
    report = {}
    for name in names:
        program = jax.jit(METHODS[name]).lower(key, parts).compile()
        fit, expected = program(key, parts), METHODS[name](key, whole)
        shapes = re.findall(r"\[([\d,]+)\]", " ".join(COLLECTIVE.findall(program.as_text())))
        shards = fit.coef.addressable_shards
        report[name] = {
            "gap": max(np.abs(s.data - np.asarray(expected.coef)[s.index]).max() for s in shards),
            "statuses": [int(fit.status), int(expected.status)],
            "rows_held": len(shards[0].data),
            "exchanged": max((math.prod(map(int, s.split(","))) for s in shapes), default=0),
        }
    print(json.dumps(report))


def devices(kind, *names):
    """Four devices in this process, on a mesh whose axis is automatic or explicit."""
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = jax.make_mesh((4,), ("g",)) if kind == "explicit" else Mesh(jax.devices(), ("g",))
    compare(names, lambda array: jax.device_put(array, NamedSharding(mesh, PartitionSpec("g"))))


def join(port, rank):
    """Become one of two processes on loopback; return what hands JAX only its half of an array."""
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    sharding = NamedSharding(jax.make_mesh((2,), ("g",)), PartitionSpec("g"))

    def spread(array):
        return jax.make_array_from_process_local_data(sharding, np.split(array, 2)[int(rank)])

    return spread


def process(port, rank, *names):
    compare(names, join(port, rank))


def mistakes(port, rank):
    """Print the errors for arguments that differ by process, and the gap of right predictions."""
    spread, rank = join(port, rank), int(rank)
    x, y, _ = rows()
    stats = cj.summarize(spread(x), spread(y))
    fit, whole = cj.individual(stats), cj.individual(cj.summarize(x, y))
    expected, groups = np.asarray(cj.predict(whole, x))[:, 0], np.arange(M)
    mine = np.split(groups, 2)[rank]

    def error(function, *arguments):
        try:
            function(*arguments)
        except ValueError as raised:
            return str(raised)

    errors = [
        error(cj.predict, fit, x[mine, 0], mine),
        error(cj.em, jax.random.key(rank), stats, K),
        error(cj.summarize, spread(x), y + rank),
        error(cj.summarize, spread(x[rank * 2 :]), spread(y[rank * 2 :])),
    ]
    shared = cj.predict(fit, x[:, 0], groups).addressable_shards[0]
    with jax.set_mesh(stats.gram.sharding.mesh):
        own = cj.predict(fit, spread(x)).addressable_shards[0].data
    gaps = np.asarray(shared.data) - expected[shared.index], np.asarray(own)[:, 0] - expected[mine]
    print(json.dumps({"errors": errors, "gap": max(np.abs(gap).max() for gap in gaps)}))


def gradient():
    """Print the largest relative gap between a sharded gradient through `em` and one device's."""
    jax.config.update("jax_num_cpu_devices", 4)
    x, y, _ = rows()

    @jax.jit
    @jax.grad
    def slope(y, x):
        fit = cj.em(jax.random.key(0), cj.summarize(x, y), K, n_starts=2, refine=False)
        return (cj.predict(fit, x) ** 2).mean()

    sharding = NamedSharding(jax.make_mesh((4,), ("g",)), PartitionSpec("g"))
    expected = np.asarray(slope(y, x))
    found = np.asarray(slope(*jax.device_put((y, x), sharding)))
    print(np.abs(found - expected).max() / np.abs(expected).max())


if __name__ == "__main__":
    jobs = {"devices": devices, "process": process, "mistakes": mistakes, "gradient": gradient}
    jobs[sys.argv[1]](*sys.argv[2:])
