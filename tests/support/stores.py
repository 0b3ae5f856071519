"""A made-up table of shops, and least squares on its raw rows."""

import csv
import io

import numpy as np

STORES = ["007", "7", "NA", "Zürich", "a", "b", "c", "d"]
# Intercept, price and promo["yes"], for the two kinds of store.
CENTERS = np.array([[50.0, -4.0, 1.0], [30.0, 2.0, 6.0]])
KINDS = np.arange(len(STORES)) % 2
NOISE = 0.5
ROLES = {"group": "store", "target": "sales"}


def stores(seed=0, n_rows=30):
    """Columns of shuffled rows. Every seed gives the same shape, so programs compile once."""
    rng = np.random.default_rng(seed)
    index = rng.permutation(np.repeat(np.arange(len(STORES)), n_rows))
    table = {
        "store": np.array(STORES)[index],
        "price": rng.uniform(1, 9, len(index)).round(2),
        "promo": rng.choice(["no", "yes"], len(index)),
    }
    mean = (design(table) * CENTERS[KINDS[index]]).sum(1)
    return table | {"sales": (mean + rng.normal(0, NOISE, len(index))).round(2)}


def design(table):
    return np.column_stack([np.ones(len(table["price"])), table["price"], table["promo"] == "yes"])


def select(table, rows):
    return {name: column[rows] for name, column in table.items()}


def least_squares(table):
    return np.linalg.lstsq(design(table), table["sales"])[0]


def own_fits(table, groups):
    return np.array([least_squares(select(table, table["store"] == name)) for name in groups])


def numbers(frame):
    """A result's columns after the first, as an array."""
    return frame[:, 1:].to_numpy()


def as_csv(table, **dialect):
    writer = csv.writer(text := io.StringIO(), lineterminator="\n", **dialect)
    writer.writerows([list(table), *zip(*table.values(), strict=True)])
    return text.getvalue()
