"""The paper's check that features are not clustered, by the second eigenvalue of a random walk.

The paper speaks of the row-normalized correlation matrix of the rows in a query's neighborhood,
and defines it no further. Here entry (i, j) is the cosine between the features of rows i and j,
or 0 if that is negative, and each row of the matrix is divided by its sum. The first eigenvalue
is then 1, and the second nears 1 as the rows fall into sets that point in different directions.
A small value rules such sets out. A large one does not prove them: a few features centered on 0
point in all directions, and give a large value too.
"""

import math

import numpy as np
from common.report import Row, progress
from numpy.typing import NDArray
from scipy.sparse.linalg import eigsh

from letor.queries import Queries

# The matrix is quadratic in the rows, so a larger neighborhood is sampled.
_MOST_ROWS = 2000


def second_eigenvalue(x: NDArray[np.float64]) -> float:
    lengths = np.linalg.norm(x, axis=1)
    directions = x[lengths > 0] / lengths[lengths > 0, None]
    if len(directions) < 2:
        return math.nan
    similarity = np.maximum(directions @ directions.T, 0)
    # D^-1/2 S D^-1/2 is symmetric and has the eigenvalues of D^-1 S. The first eigenvector is
    # known, and is taken out because Lanczos iteration can miss a repeated eigenvalue.
    root = np.sqrt(similarity.sum(axis=1))
    similarity /= np.outer(root, root)
    similarity -= np.outer(root, root / (root @ root))
    # Adding the identity keeps the iteration alive when nothing is left of the matrix.
    similarity[np.diag_indices_from(similarity)] += 1
    start = np.random.default_rng(0).standard_normal(len(root))
    return float(eigsh(similarity, 1, which="LA", v0=start, tol=1e-8)[0][0] - 1)


def check_features(queries: Queries, neighbors: NDArray[np.integer], seed: int) -> list[Row]:
    """Return the second eigenvalue of each query's neighborhood."""
    rng = np.random.default_rng(seed)
    x, _, groups = queries.rows
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    table = []
    for query in progress(range(len(members)), "Feature check"):
        pooled = np.concatenate([members[other] for other in neighbors[query]])
        sample = x[rng.permutation(pooled)[:_MOST_ROWS]]
        value = second_eigenvalue(sample)
        table.append({"query": queries.ids[query], "rows": len(sample), "second_eigenvalue": value})
    return table
