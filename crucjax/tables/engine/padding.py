"""The few shapes that sums are padded to, so that one set of programs serves many tables.

The padding is groups with no rows and columns of zeros. Neither changes an answer.
"""

import jax
import numpy as np

import crucjax as cj
from crucjax.jaxutil.batching import PADDED
from crucjax.jaxutil.stages import room_for
from crucjax.tables.design.standard import Standard
from crucjax.tables.engine.methods import Task
from crucjax.tables.options import METHODS

# `auto` has one shape for small tables, and one for each of these widths.
_SMALL, _WIDTHS = (128, 4), (4, 6, 8)
_FEWEST_GROUPS = 32
# Above this many groups, or groups times columns cubed, padding costs about what it saves.
_MOST_GROUPS, _MOST_WORK = 12_288, 10**7


def padded_shape(task: Task, n_groups: int, n_columns: int) -> tuple[int, int]:
    """The numbers of groups and of columns that the task's programs are compiled for."""
    is_large = n_groups > _MOST_GROUPS or n_groups * n_columns**3 > _MOST_WORK
    if is_large or METHODS[task.method] == "neighbors":  # an empty group could be one of those
        return n_groups, n_columns
    length = room_for(max(n_groups, _FEWEST_GROUPS), _MOST_GROUPS)
    if task.method != "auto" or task.common or task.penalized or n_columns > _WIDTHS[-1]:
        return length, n_columns
    if n_groups <= _SMALL[0] and n_columns <= _SMALL[1]:
        return _SMALL
    # `auto` skips the empty groups at the end of an array of this length.
    return max(length, PADDED), next(width for width in _WIDTHS if width >= n_columns)


def padded_stats(task: Task, table: Standard, n_empty: int = 0) -> cj.Stats:
    """The standardized sums, followed by at least `n_empty` groups with no rows."""
    width = table.width - 1
    m, d = padded_shape(task, len(table.rows) + n_empty, width)
    # On a CPU, JAX uses an array in place if it begins at a multiple of 64 bytes.
    room = np.zeros(m * d * d + 8)
    gram = room[-room.ctypes.data % 64 // 8 :][: m * d * d].reshape(m, d, d)
    moment, energy, count = np.zeros((m, d)), np.zeros(m), np.zeros(m)
    for block, products, weights in table.blocks():
        gram[block, :width, :width] = products[:, :-1, :-1]
        moment[block, :width] = products[:, :-1, -1]
        energy[block], count[block] = products[:, -1, -1], weights
    return cj.Stats(*jax.device_put((gram, moment, energy, count), may_alias=True))
