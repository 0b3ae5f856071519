"""A Monte Carlo study: every method on the same simulated data sets, at several noise levels."""

import collections
import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from crucjax.jaxutil import checks
from crucjax.jaxutil.progress import Stage, stage
from crucjax.jaxutil.threads import N_THREADS
from crucjax.jaxutil.waiting import result_of
from crucjax.study.contenders import Contender, Outcome, measure, needs_data
from crucjax.study.results import Sweep, collect
from crucjax.study.simulate import simulate as paper_simulation
from crucjax.study.trials import Block, Source, Trial
from crucjax.study.workers import Workers

# A block holds at most this many data sets on a device, and fewer if they have more numbers.
_MOST_TRIALS, _MOST_NUMBERS = 16, 2**23

# Outcomes on their way, and the first of the levels and of the realizations that they belong to.
_Pending = tuple[str, int, int, Future[Outcome]]


def sweep(
    key: PRNGKeyArray,
    methods: Mapping[str, Callable[..., Any] | Contender],
    *,
    snr_db: ArrayLike,
    n_realizations: int,
    simulate: Callable[..., Any] = paper_simulation,
    chunk_size: int | None = None,
) -> Sweep:
    """Measure each method's error in the coefficients, over many data sets and noise levels.

    All methods see the same data sets, and a realization has the same keys at every level. So
    differences between methods or levels are more exact than the errors themselves. Results do not
    depend on the other methods, the other levels, the devices or `chunk_size`.

    A method or a simulator is compiled once if JAX can trace it, and is called plainly if not. A
    method that JAX can trace must take all its randomness from its key.

    Args:
        key: Draws the data sets, and the methods' keys.
        methods: By name, `method(key, stats)`, which gives a fit or a path. A method that requires
            a third argument also gets what `simulate` returned. `Contender` adds options.
        snr_db: The signal-to-noise ratios. The noise's standard deviation is `10^(−snr_db/20)`.
        n_realizations: The data sets at each level.
        simulate: `simulate(key, noise_std=...)` gives an object or a dict with `x`, `y` and the
            true `coef`, and perhaps `groups` and `weights`; or with `stats` and `coef`.
        chunk_size: The most data sets that a device draws at once. By default, up to 16.

    >>> import functools
    >>> import crucjax as cj
    >>> small = functools.partial(cj.simulate, n_groups=6, n_rows=8, n_features=2)
    >>> methods = {"alone": lambda key, stats: cj.individual(stats)}
    >>> result = sweep(jax.random.key(0), methods, snr_db=[0, 20], n_realizations=8, simulate=small)
    >>> result.errors["alone"].shape
    (2, 8)
    """
    if checks.is_traced(checks.key(key)) or checks.is_traced(jax.device_put(0)):
        raise TypeError("sweep compiles and batches the methods itself. Call it outside jit.")
    contenders, levels = _check_methods(methods), _check_levels(snr_db)
    n_realizations = checks.count("n_realizations", n_realizations)
    if chunk_size is not None:
        chunk_size = checks.count("chunk_size", chunk_size)
    if not callable(simulate):
        raise TypeError(f"simulate must be a function, but got {type(simulate).__name__}.")
    counts = {
        name: min(contender.n_realizations or n_realizations, n_realizations)
        for name, contender in contenders.items()
    }
    source = Source(simulate, any(map(needs_data, contenders.values())))
    noise_stds = np.array([10 ** (-level / 20) for level in levels.tolist()])

    with (
        stage("sweep", len(levels) * sum(counts.values())) as progress,
        Workers(max(counts.values())) as workers,
    ):
        table = _Table(len(levels), counts, progress)
        fitters = {name: _Fitter(contender, workers) for name, contender in contenders.items()}
        waiting: collections.deque[list[_Pending]] = collections.deque()
        blocks = _blocks(source, key, noise_stds, max(counts.values()), chunk_size, workers)
        for level, first, block in blocks:
            waiting.append([])
            for name, fitter in fitters.items():
                with _blamed(name):
                    parts = fitter.start(block, len(levels) - level, counts[name] - first)
                    waiting[-1] += [(name, level + i, first + j, part) for i, j, part in parts]
            # Drawing no further ahead than this is what bounds the memory.
            if len(waiting) > N_THREADS:
                table.enter(waiting.popleft())
        for pending in waiting:
            table.enter(pending)
    return collect(levels, table.outcomes)


def _blocks(
    source: Source,
    key: Array,
    noise_stds: np.ndarray,
    n_realizations: int,
    chunk_size: int | None,
    workers: Workers,
) -> Iterator[tuple[int, int, Block]]:
    """Each block, after its first level and realization. Those at the ends are filled up."""
    try:
        size = chunk_size or _default_size(source, key)
        n_levels = _even_part(len(noise_stds), size)
        n_each = _even_part(-(-n_realizations // workers.n_devices), size // n_levels)
        numbers = np.arange(n_each * workers.n_devices, dtype=np.int32)
        lowered, again = (
            workers.lower(source.block, numbers, key, noise_stds[:n_levels]) for _ in range(2)
        )
        # NumPy's random numbers would be traced as constants, and every data set would get them.
        traceable = lowered.as_text() == again.as_text()
    except Exception:  # if tracing was not the trouble, the plain call raises the error again
        traceable = False
    draw: Callable[..., Block]
    if traceable:
        draw = functools.partial(workers.call, result_of(workers.compile(lowered)))
    else:
        draw, n_levels = source.plain_block, 1
        numbers = np.arange(workers.n_devices, dtype=np.int32)
    for first, level in itertools.product(
        range(0, n_realizations, len(numbers)), range(0, len(noise_stds), n_levels)
    ):
        stds = noise_stds.take(level + np.arange(n_levels), mode="clip")
        yield level, first, workers.spread(draw(first + numbers, key, stds))


def _default_size(source: Source, key: Array) -> int:
    trial = jax.eval_shape(Source(source.simulate, True).trial, 0, key, 1.0)
    numbers = sum(leaf.size for leaf in jax.tree.leaves(trial))
    return min(max(_MOST_NUMBERS // numbers, 1), _MOST_TRIALS)


def _even_part(length: int, most: int) -> int:
    """The shortest part that covers `length` in as few turns as a part of `most` does."""
    return -(-length // -(-length // most))


class _Fitter:
    """Starts one contender's fits."""

    def __init__(self, contender: Contender, workers: Workers) -> None:
        self._contender, self._workers = contender, workers

    def start(
        self, block: Block, n_levels: int, n_realizations: int
    ) -> Iterator[tuple[int, int, Future[Outcome]]]:
        """Outcomes for at least this much of the block, each after its place in it."""
        if n_realizations <= 0:
            return
        if self._contender.run == "compiled" and (program := self._program(block)):
            task = self._workers.submit(lambda: _by_level(program.result()(block)))
            yield 0, 0, task
            return
        block = self._workers.gather(block)
        for realization, level in np.ndindex(
            min(len(block.leaves[0]), n_realizations), min(block.n_levels, n_levels)
        ):
            trial = _trial(block, realization * block.n_levels + level)
            if self._contender.run == "threads":
                task = self._workers.submit(self._plainly, trial)
            else:
                task = Future[Outcome]()
                task.set_result(self._plainly(trial))
            yield level, realization, task

    def _program(self, block: Block) -> Future[Any] | None:
        """None if JAX cannot trace the method."""
        leaves, structure = jax.tree.flatten(block)
        programs = self._contender._programs
        signature = structure, *((leaf.shape, leaf.dtype, leaf.sharding) for leaf in leaves)
        known = programs.get(signature)
        if signature not in programs or (known and known.cancelled()):
            fit_one = functools.partial(measure, self._contender)
            try:
                lowered = self._workers.lower(lambda block: block.map(fit_one), block)
                programs[signature] = self._workers.compile(lowered)
            except Exception:  # as for the simulator
                programs[signature] = None
        return programs[signature]

    def _plainly(self, trial: Trial) -> Outcome:
        outcome = measure(self._contender, trial)
        return jax.tree.map(lambda leaf: np.array(leaf)[None, None], outcome)


_trial = jax.jit(Block.trial)


def _by_level(outcome: Outcome) -> Outcome:
    return jax.tree.map(lambda leaf: np.asarray(leaf).swapaxes(0, 1), outcome)


class _Table:
    """Each method's outcomes, with leading axes of levels and realizations."""

    def __init__(self, n_levels: int, counts: dict[str, int], progress: Stage) -> None:
        self.outcomes: dict[str, Outcome] = {}
        self._n_levels, self._counts, self._progress = n_levels, counts, progress

    def enter(self, pending: list[_Pending]) -> None:
        """Wait for these outcomes, and put them in their places."""
        for name, level, first, task in pending:
            with _blamed(name):
                self._enter(name, level, first, result_of(task))

    def _enter(self, name: str, level: int, first: int, part: Outcome) -> None:
        shape = self._n_levels, self._counts[name]
        if name not in self.outcomes:
            self.outcomes[name] = jax.tree.map(
                lambda leaf: np.empty((*shape, *leaf.shape[2:]), leaf.dtype), part
            )
        n_levels, n_new = np.minimum(part.status.shape, np.subtract(shape, (level, first)))

        def write(whole: np.ndarray, new: np.ndarray) -> None:
            if whole.shape[2:] != new.shape[2:]:
                raise ValueError(
                    "A method's path, and what is kept of it, must have the same shape for every "
                    f"data set, but got {whole.shape[2:]} and then {new.shape[2:]}."
                )
            place = whole[level : level + n_levels, first : first + n_new]
            np.copyto(place, new[:n_levels, :n_new])

        jax.tree.map(write, self.outcomes[name], part)
        self._progress.advance(int(n_levels * n_new))


@contextlib.contextmanager
def _blamed(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(
            f"This came from the sweep's method {name!r}. A method is called as method(key, "
            "stats), or as method(key, stats, data) if it requires a third argument."
        )
        raise


def _check_methods(methods: Any) -> dict[str, Contender]:
    if not isinstance(methods, Mapping):
        raise TypeError(
            'methods must be a dict, such as {"EM": lambda key, stats: cj.em(key, stats, 5)}, '
            f"but got {type(methods).__name__}."
        )
    checks.count("The number of methods", len(methods))
    contenders = {}
    for name, method in methods.items():
        with _blamed(name):
            contenders[name] = method if isinstance(method, Contender) else Contender(method)
    return contenders


def _check_levels(snr_db: Any) -> np.ndarray:
    given = list(snr_db) if isinstance(snr_db, Iterator) else snr_db
    levels = np.array(checks.array("snr_db", given), float, ndmin=1)
    checks.shape("snr_db", levels, (None,), "one number for each noise level")
    checks.count("The number of levels in snr_db", len(levels))
    if not (np.abs(levels) <= 600).all():
        raise ValueError(f"snr_db must hold decibels from -600 to 600, but got {levels}.")
    return levels
