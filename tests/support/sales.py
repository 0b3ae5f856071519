"""Five awkward rows, and a check that a file in any form gives their sums."""

import datetime

import numpy as np

from crucjax.tables.fitting import read_sums
from crucjax.tables.options import ReadOptions
from crucjax.tables.read.open import open_table

HEADER = ["store", "sales", "price", "day", "kind"]
ROWS = [
    ["007", 1200.25, -4.5, datetime.date(2024, 1, 3), "café"],
    ["Zürich", 17.0, 3.0, datetime.date(2024, 2, 25), "thé"],
    ["7", 2345.5, 0.25, datetime.date(2023, 12, 1), "thé"],
    ["NA", 40.0, 1e-12, datetime.date(2024, 3, 14), "café"],
    ["007", 3.75, 12.5, datetime.date(2024, 5, 6), "thé"],
]
CLEAN = "".join(",".join(map(str, row)) + "\n" for row in [HEADER, *ROWS])


def read(source, features=None, weights=None, categorical=(), n_folds=1, seed=0, **options):
    arguments = features, weights, categorical, ReadOptions(**options), n_folds, seed
    return read_sums(source, "store", "sales", *arguments)


def means(sums):
    first = sums.products.sum(0)[:, 0]
    return ((first + first[:, :1] * sums.origins).sum(0) / first[:, 0].sum())[1:]


def assert_clean(sums):
    assert sums.groups == ("007", "7", "NA", "Zürich")
    assert [level for _, level in sums.layout.terms] == [None, None, "café", "thé"]
    expected = np.zeros((4, 6, 6))
    for store, sales, price, day, kind in ROWS:
        days = (day - datetime.date(1970, 1, 1)).days
        z = np.array([1, price, days, kind == "café", kind == "thé", sales])
        z -= sums.origins[sums.groups.index(store)]
        expected[sums.groups.index(store)] += np.outer(z, z)
    np.testing.assert_allclose(sums.products[0], expected, rtol=1e-14)


def columns_of(path, *names, **options):
    with open_table(path, names, ReadOptions(**options)) as table:
        chunks = list(table.chunks(names))
    return [[cell for c in chunks for cell in c.columns[name]] for name in names], table.notices
