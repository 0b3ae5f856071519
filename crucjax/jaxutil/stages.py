"""Long work as a few compiled stages.

Called plainly, Python runs between the stages: it sees Ctrl-C, skips what is not needed, and can
cut arrays to the size that the data turned out to need. Under a caller's `jit` the same code makes
one program, and gives the same answer.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from crucjax.jaxutil import loops, progress
from crucjax.jaxutil.checks import is_traced
from crucjax.jaxutil.compile import program
from crucjax.jaxutil.rehearsal import end_rehearsal
from crucjax.jaxutil.threads import as_here, new_pool
from crucjax.jaxutil.waiting import result_of

T = TypeVar("T")


def repeat(name: str, n_turns: int, stage: Callable[..., T], carry: T, *given: Any) -> T:
    """`carry = stage(turn, carry, *given)` for each turn. `stage` may close over no arrays."""
    if any(map(is_traced, jax.tree.leaves((carry, given)))):
        turns = np.arange(n_turns, dtype=np.int32)
        return loops.scan(lambda carry, turn: (stage(turn, carry, *given), None), carry, turns)[0]
    with progress.stage(name, n_turns) as shown:
        for turn in range(n_turns):
            carry = stage(np.int32(turn), carry, *given)
            shown.advance()
    return carry


def stack(name: str, n_turns: int, stage: Callable[..., T], *given: Any) -> T:
    """`stage(turn, *given)` for each turn, stacked. `stage` may close over no arrays.

    XLA gives a small program only one core, so on a CPU the turns run side by side in threads.
    """
    turns, leaves = np.arange(n_turns, dtype=np.int32), jax.tree.leaves(given)
    if any(map(is_traced, leaves)):
        return loops.scan(lambda _, turn: (None, stage(turn, *given)), None, turns)[1]

    def run(turn: Any) -> T:
        return jax.block_until_ready(stage(turn, *given))

    # Programs that exchange data must reach all devices in one order.
    threaded = jax.default_backend() == "cpu" and all(
        len(leaf.devices()) == 1 for leaf in leaves if isinstance(leaf, jax.Array)
    )
    pool = new_pool()
    try:
        with progress.stage(name, n_turns) as shown:
            results = [run(turns[0])]  # this one compiles
            shown.advance()
            if threaded:
                rest = map(result_of, [pool.submit(as_here(run), turn) for turn in turns[1:]])
            else:
                rest = map(run, turns[1:])
            for result in rest:
                results.append(result)
                shown.advance()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return _stacked(results)


@program()
def _stacked(results: list[T]) -> T:
    return jax.tree.map(lambda *parts: jnp.stack(parts), *results)


def without_gradient(tree: T) -> T:
    """`lax.stop_gradient`, which leaves known values as they are."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def at_most(count: Any, most: int) -> int:
    """`count` if it is known, and otherwise the `most` that it could be."""
    return most if is_traced(count) else int(jax.device_get(count))


def room_for(needed: Any, most: int) -> int:
    """A length from `needed` to `most`, out of few, so that programs are reused."""
    if is_traced(needed):
        end_rehearsal()
    needed = max(at_most(needed, most), 1)
    step = 1 << max(needed.bit_length() - 2, 0)
    return min(-(-needed // step) * step, most)
