"""Wait for other threads, and still hear Ctrl-C.

Once Polars is loaded, the system restarts any wait that a signal breaks, unless it has a timeout.
"""

from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import TypeVar

T = TypeVar("T")

_SECONDS = 0.2


def as_completed(jobs: Iterable[Future[T]]) -> Iterator[Future[T]]:
    """Yield each job when it ends."""
    pending = set(jobs)
    while pending:
        done, pending = wait(pending, _SECONDS, FIRST_COMPLETED)
        yield from done


def result_of(job: Future[T]) -> T:
    """`job.result()`."""
    while not job.done():
        wait([job], _SECONDS)
    return job.result()
