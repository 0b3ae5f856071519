"""Each group's values of the membership columns."""

import numpy as np
from numpy.typing import NDArray

from crucjax.tables.design.columns import Floats, Layout
from crucjax.tables.design.rows import Rows
from crucjax.tables.messages import option, quote
from crucjax.tables.read.table import Table


def recoded(traits: Floats, old: Layout, new: Layout) -> Floats:
    """The same traits, for a layout with other categories and so perhaps other baselines."""
    blocks, start = [traits[:, :0]], 0
    for before, after in zip(old.membership, new.membership, strict=True):
        width = max(len(before.levels) - 1, 0) if before.is_category else 1
        block = traits[:, start : (start := start + width)]
        if before.is_category:
            same = np.array(before.levels, object)[:, None] == np.array(after.levels[1:], object)
            block = np.column_stack([1 - block.sum(1), block]) @ same
        blocks.append(block)
    return np.hstack(blocks)


def check_constant(
    table: Table, layout: Layout, rows: Rows, traits: Floats, index: NDArray[np.int64]
) -> None:
    """Raise unless the rows that are used, of the groups `index`, have their groups' `traits`."""
    if (differs := rows.traits[rows.used] != traits[index]).any():
        row, term = np.argwhere(differs)[0]
        row = int(np.flatnonzero(rows.used)[row])
        raise table.error(
            rows.places[row],
            f"the column {quote(layout.trait_terms[term][0])} varies within the group "
            f"{quote(rows.ids[row])}, so it cannot set that group's cluster. Leave it out of "
            f"{option('membership')}, or give each group one value, such as its mean.",
        )
