"""Time a job beside its peers, after compilation, and compare their answers."""

from typing import Any

import jax
import numpy as np
from common.options import Options
from common.report import Row, count_statuses
from common.timing import clock

from speed.cases import Case
from speed.numpy_twin import read_once
from speed.peers import SelfTimed

# A peer that takes longer than this is timed three times at most.
_SLOW_SECONDS = 1


def difference(ours: Any, theirs: Any) -> float:
    """Return the norm of the difference over that of the peer's answer, for the worst array."""
    pairs = zip(jax.tree.leaves(jax.device_get(ours)), jax.tree.leaves(theirs), strict=True)
    return float(np.max([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs]))


def _time(job: Any, inputs: list[Any]) -> tuple[Any, float]:
    answer, seconds = clock(job, *inputs)
    return answer if isinstance(answer, SelfTimed) else (answer, seconds)


def settled(job: Any, inputs: list[Any], options: Options) -> float:
    """Run a job for one turn, and return the median seconds of the later half of its calls.

    By then its data is in the cache, and the threads of the job before have stopped spinning.
    """
    times = [_time(job, inputs)[1]]
    while sum(times) < options.turn or (len(times) == 1 and times[0] < _SLOW_SECONDS):
        times.append(_time(job, inputs)[1])
    return float(np.median(times[len(times) // 2 :]))


def measure(case: Case, dtype: str, options: Options) -> Row:
    inputs = [part.astype(dtype) if part.dtype.kind == "f" else part for part in case.inputs()]
    given = [p if case.eager and p.dtype.kind != "f" else jax.device_put(p) for p in inputs]
    ours = case.ours if case.eager else jax.jit(case.ours)
    # These first runs compile, check the answers and warm the caches.
    (answer, statuses), first = clock(ours, *given)
    trials = {name: _time(peer, inputs) for name, peer in case.peers.items()}
    slow = min(seconds for _, seconds in trials.values()) > _SLOW_SECONDS

    times: dict[str, list[float]] = {name: [] for name in ("ours", "pass", *case.peers)}
    for _ in range(min(options.repeats, 3) if slow else options.repeats):
        times["ours"].append(settled(ours, given, options))
        for name, peer in case.peers.items():
            times[name].append(settled(peer, inputs, options))
        times["pass"].append(settled(read_once, inputs[:2], options))
    medians = {name: float(np.median(seconds)) for name, seconds in times.items()}
    fastest = min(case.peers, key=medians.__getitem__)
    low, median, high = np.quantile(np.divide(times[fastest], times["ours"]), [0, 0.5, 1])
    gap = np.max([difference(answer, theirs) for theirs, _ in trials.values()])
    return {
        "job": case.name,
        "sizes": case.sizes,
        "dtype": dtype,
        "peer": fastest,
        "ms": 1000 * medians["ours"],
        "peer_ms": 1000 * medians[fastest],
        "one_pass_ms": 1000 * min(times["pass"]),
        "speedup": median,
        "speedup_low": low,
        "speedup_high": high,
        "target": case.target if dtype == "float64" else None,
        "first_call_s": first,
        "difference": gap,
        # In float32, near ties between neighbors can go either way.
        "agree": bool(gap <= (case.agree if dtype == "float64" else 1e-2)),
        "statuses": count_statuses(statuses),
    }
