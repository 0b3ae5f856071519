"""The paper's protocol for a ranking file: take queries, project the features, split the rows."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from common.options import Options, Parser, at_least, count, fraction, require_at_most
from common.report import note
from numpy.typing import NDArray
from scipy.sparse import csr_array

import crucjax as cj

MEDIUM = 1000
# Stats holds d² numbers a query, so thousands of unprojected features would exhaust memory.
_MOST_NUMBERS = 2**28


class Rows(NamedTuple):
    """Rows in long form, in the order of `cj.summarize`'s arguments."""

    x: NDArray[np.float64]
    y: NDArray[np.float64]
    groups: NDArray[np.integer]


@dataclass(frozen=True)
class Queries:
    """The chosen queries, with their features projected but not yet standardized."""

    rows: Rows
    ids: list[str]

    def __str__(self) -> str:
        n_rows, n_features = self.rows.x.shape
        return f"{len(self.ids)} queries, {n_rows} rows, {n_features} features"


def add_protocol_options(parser: Parser) -> None:
    words = f"queries to draw; the paper has 100, 1000 and 5000 (default: all, up to {MEDIUM})"
    parser.option("--queries", count, None, words)
    words = "features left by a random projection; 0 keeps the file's own"
    parser.option("--projection", at_least(0), 20, words)
    parser.option("--splits", count, 10, "random splits into training and test rows")
    parser.option("--train-share", fraction, 0.7, "share of each query's rows to train on")
    words = "fit the features as they are, not standardized and with no intercept"
    parser.add_argument("--no-intercept", action="store_true", help=words)


def load(options: Options) -> Queries:
    """Read `options.file`, draw its queries and project its features."""
    note(f"reading {options.file}")
    data = cj.read_ranking(options.file)
    available = len(data.query_ids)
    wanted = options.queries or min(available, 100 if options.quick else MEDIUM)
    require_at_most("--queries", wanted, available, f"the number in {options.file}")
    query_rng, projection_rng = np.random.default_rng(options.seed).spawn(2)
    chosen = np.sort(query_rng.permutation(available)[:wanted])
    kept = np.flatnonzero(np.isin(data.groups, chosen))
    groups = np.searchsorted(chosen, data.groups[kept])
    x = _used_columns(_fill_missing(data.x[kept], groups))
    if x.shape[1] == 0:
        raise ValueError(f"{options.file}: no feature of these queries has a value other than 0")
    dense = _project(x, options.projection, wanted, projection_rng)
    return Queries(Rows(dense, data.y[kept], groups), [data.query_ids[i] for i in chosen])


def _used_columns(x: csr_array) -> csr_array:
    """Drop the columns of zeros, without allocating anything as wide as the largest index."""
    x.eliminate_zeros()
    used, columns = np.unique(x.indices, return_inverse=True)
    return csr_array((x.data, columns, x.indptr), shape=(x.shape[0], len(used)))


def _fill_missing(x: csr_array, groups: NDArray[np.integer]) -> csr_array:
    """Replace each NULL by the feature's least value in its query, as LETOR's MIN files do."""
    if not np.isnan(x.data).any():
        return x
    x = _used_columns(x)
    missing = np.flatnonzero(np.isnan(x.data))
    rows, columns = np.searchsorted(x.indptr, missing, "right") - 1, x.indices[missing]
    by_column = x.tocsc()
    for column in np.unique(columns):
        values = by_column[:, [column]].toarray().ravel()
        least = np.full(groups.max() + 1, np.nan)
        np.fmin.at(least, groups, values)
        least[np.isnan(least)] = np.nan_to_num(np.fmin.reduce(values))
        here = columns == column
        x.data[missing[here]] = least[groups[rows[here]]]
    note(
        f"warning: {missing.size} values are NULL. Each takes the feature's least value in its"
        " query, or failing that in any query; a feature that is always NULL is dropped."
    )
    return x


def _project(x: csr_array, width: int, n_queries: int, rng: np.random.Generator) -> Any:
    if 0 < width < x.shape[1]:
        return x @ (rng.standard_normal((x.shape[1], width)) / np.sqrt(width))
    if n_queries * x.shape[1] ** 2 > _MOST_NUMBERS:
        raise ValueError(f"{x.shape[1]} features are too many to keep; try --projection 20")
    if width:
        note(f"{x.shape[1]} features are in use, no more than {width}: they are not projected")
    return x.toarray()


def split(queries: Queries, options: Options, number: int) -> tuple[Rows, Rows]:
    """Return the training and test rows of one split. Every split has the same shapes.

    Each query trains on its share of rows, rounded up. Unless --no-intercept is given, features
    are standardized by the training rows alone, and a column of ones is added.
    """
    x, y, groups = queries.rows
    sizes = np.bincount(groups)
    order = np.lexsort((np.random.default_rng([options.seed, number]).random(len(y)), groups))
    place = np.arange(len(y)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    # 0.55 * 100 is just above 55 in binary, and must not round up to 56.
    quota = np.maximum(np.ceil(np.round(options.train_share * sizes, 9)), 1)
    trains = place < np.repeat(quota, sizes)
    train, test = order[trains], order[~trains]
    if test.size == 0:
        raise ValueError(
            f"no query has a row left to test on at --train-share {options.train_share}"
        )
    if not options.no_intercept:
        # Rounding gives a constant column a tiny deviation, which must not be scaled up to 1.
        varies = np.ptp(x[train], axis=0) > 0
        scale = np.where(varies, x[train].std(axis=0), np.inf)
        x = np.column_stack([(x - x[train].mean(axis=0)) / scale, np.ones(len(y))])
    return Rows(x[train], y[train], groups[train]), Rows(x[test], y[test], groups[test])
