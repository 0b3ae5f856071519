"""Every method on two devices, a data set on each. Prints how far that is from one device."""

import json
import math
import re
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from support import cases
from support.compare import stack
from support.methods import METHODS
from support.sharded import COLLECTIVE

BY_SET, SHARED = PartitionSpec("b"), PartitionSpec()


def gap(found, expected):
    return float(np.abs(np.asarray(found) - expected).max() / np.abs(expected).max())


def compare(method, mesh):
    sets = [cases.weighted(), cases.ragged()]
    settings, controls = method.point(sets[0], 0.3)[1], method.controls()
    side_by_side = jax.device_put(stack(sets), NamedSharding(mesh, BY_SET))
    end_to_end = jax.tree.map(lambda *parts: np.concatenate(parts), *sets)
    end_to_end = jax.device_put(end_to_end, NamedSharding(mesh, BY_SET))

    def coef(rows):
        return method.fit((rows, settings), controls).coef

    def slope(rows, shift):
        """By a value that the devices share, as a network's weights are: the sum of both slopes."""
        return jax.grad(lambda by: (coef(rows._replace(x=rows.x + by)) ** 2).sum())(shift)

    def mapped(function, given, results):
        return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=given, out_specs=results))

    expected = np.stack([coef(rows) for rows in sets])
    program = jax.jit(jax.vmap(coef)).lower(side_by_side).compile()
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(COLLECTIVE.findall(program.as_text())))
    report = {
        "exchanged": max((math.prod(map(int, s.split(","))) for s in shapes), default=0),
        "vmap": gap(program(side_by_side), expected),
        "shard_map": gap(mapped(coef, BY_SET, BY_SET)(end_to_end), np.concatenate(expected)),
    }
    if method.name in ("individual", "em", "svt"):
        both = mapped(slope, (BY_SET, SHARED), SHARED)(end_to_end, 0.0)
        report["gradient"] = gap(both, sum(map(jax.jit(slope), sets, [0.0, 0.0])))
    return report


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    mesh = jax.make_mesh((2,), ("b",))
    methods = [method for method in METHODS if method.name in sys.argv[1:] or not sys.argv[1:]]
    print(json.dumps({method.name: compare(method, mesh) for method in methods}))
