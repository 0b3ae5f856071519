"""What a sweep found, as arrays, as a table and as a figure."""

import dataclasses
import itertools
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import NDArray

from crucjax.core.status import Status
from crucjax.study.contenders import Outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Hollow markers of different shapes keep curves that coincide visible, in grey too. These and the
# ten default colors come round together only after 110 methods.
_MARKERS = "v^oxD+s*p1h"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The result of `sweep`. Its dicts are by name, and hold NumPy arrays.

    Attributes:
        snr_db: The noise levels, in the order given.
        errors: `‖ĥ − h‖²` averaged over groups, (levels, realizations). For a path, it is that
            of the one size that does best at each level.
        statuses: The status of each fit, (levels, realizations). All fits count in `errors`.
        paths: For the methods that give a path, the errors of all sizes, (levels, realizations, T).
        best_sizes: For those, the size in `errors`, counted from 1, (levels,).
        kept: For the contenders with `keep`, its results, with leading axes (levels, realizations).
    """

    snr_db: NDArray[np.float64]
    errors: dict[str, NDArray[np.floating]]
    statuses: dict[str, NDArray[np.int32]]
    paths: dict[str, NDArray[np.floating]]
    best_sizes: dict[str, NDArray[np.intp]]
    kept: dict[str, Any]

    def plot(self, axes: "Axes | None" = None) -> "Figure":
        """Draw mean error against SNR, in bands of ±2 standard errors, on new axes or on these."""
        from matplotlib.figure import Figure

        axes = axes or Figure(figsize=(8, 5), layout="constrained").subplots()
        order, lines = np.argsort(self.snr_db), []
        for errors, marker in zip(self.errors.values(), itertools.cycle(_MARKERS)):
            snr, errors, n = self.snr_db[order], errors[order], errors.shape[1]
            errors = np.where(np.isfinite(errors), errors, np.nan)
            mean = errors.mean(1)
            lines += axes.plot(snr, mean, marker=marker, markersize=8, fillstyle="none")
            if n > 1:
                band = 2 * errors.std(1, ddof=1) / np.sqrt(n)
                color = lines[-1].get_color()
                axes.fill_between(snr, mean - band, mean + band, color=color, alpha=0.2, lw=0)
        for name, line in zip(self.errors, lines, strict=True):
            # Matplotlib reads a dollar as a formula, and hides a label with a leading underscore.
            label = str(name).replace("$", r"\$") + ", best size" * (name in self.paths)
            line.set_label(" " * label.startswith("_") + label)
        axes.set(xlabel="SNR (dB)", ylabel="error, mean of ‖ĥ − h‖²", yscale="log")
        axes.grid(color="0.9", linewidth=0.6)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return cast("Figure", axes.figure)

    def __repr__(self) -> str:
        columns = [["SNR dB", *(f"{snr:g}" for snr in self.snr_db)]]
        notes, names = [], {status.value: status.name for status in Status}
        for name, errors in self.errors.items():
            cells = [f"{mean:.3g}" for mean in errors.mean(1)]
            for level, size in enumerate(self.best_sizes.get(name, ())):
                cells[level] += f" ({size})"
            columns.append([str(name), *cells])
            codes, counts = np.unique(self.statuses[name], return_counts=True)
            notes += [
                f"{name}: {count} of {errors.size} fits are {names.get(code, code)}"
                for code, count in zip(codes, counts, strict=True)
                if code
            ]
        columns = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        title = "Mean error" + " (best size)" * bool(self.paths)
        return "\n".join([title, *map("  ".join, zip(*columns, strict=True)), *notes])


def collect(snr_db: NDArray[np.float64], outcomes: dict[str, Outcome]) -> Sweep:
    """The result, from outcomes whose leading axes are levels and realizations."""
    errors: dict[str, Any] = {name: outcome.error for name, outcome in outcomes.items()}
    paths = {name: error for name, error in errors.items() if error.ndim == 3}
    best_sizes = {}
    for name, path in paths.items():
        best = np.nan_to_num(path.mean(1), nan=np.inf).argmin(1)
        errors[name], best_sizes[name] = path[np.arange(len(path)), :, best], best + 1
    statuses: dict[str, Any] = {name: outcome.status for name, outcome in outcomes.items()}
    kept = {name: outcome.kept for name, outcome in outcomes.items() if outcome.kept is not None}
    return Sweep(snr_db, errors, statuses, paths, best_sizes, kept)
