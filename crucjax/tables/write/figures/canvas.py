"""What all figures share: their class, their colors, and how the user's text is set."""

import io
import warnings
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.text import Text

from crucjax.tables.design.columns import Floats
from crucjax.tables.engine.results import Fitted
from crucjax.tables.messages import plural, printable, quote, warn
from crucjax.tables.write.figures import fonts

BLUE, ORANGE = "#0072B2", "#D55E00"
_MARKERS = "os^DvP<X>ph"


class _Figure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    lacks_glyphs = False

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()

    def draw(self, renderer: Any) -> None:
        with warnings.catch_warnings():
            if self.lacks_glyphs:  # it has been said once, and Matplotlib would say it for each
                warnings.filterwarnings(
                    "ignore", "Glyph .* missing|.* does not support .* natively"
                )
            super().draw(renderer)


def new_figure(width: float, height: float) -> _Figure:
    """An empty one, of this many inches."""
    return _Figure(figsize=(width, height), layout="constrained")


def grid(n_panels: int, most_across: int = 3) -> tuple[int, int]:
    """The rows and columns that hold this many panels with the fewest gaps."""
    n_rows = -(-n_panels // most_across)
    return n_rows, -(-n_panels // n_rows)


def literal(text: str) -> str:
    """The user's text, which Matplotlib would otherwise typeset between dollar signs."""
    return printable(text, 40).replace("$", r"\$")


def lettered(figure: _Figure) -> Figure:
    """The finished figure, with fonts for all of its text, or a warning that none was found."""
    texts = figure.findobj(Text)
    families, lacking = fonts.covering("".join(text.get_text() for text in texts))
    for text in texts if families else ():
        text.set_fontfamily([*text.get_fontfamily(), *families])
    if lacking:
        figure.lacks_glyphs = True
        warn(
            f"No installed font has {quote(lacking[:12])}, so the figure shows boxes in their "
            "place. Install a font for that script, such as one of the Noto family."
        )
    return figure


def cluster_style(cluster: int) -> dict[str, Any]:
    """A color, and a marker for those who cannot tell it."""
    return {"color": colormaps["tab10"](cluster % 10), "marker": _MARKERS[cluster % len(_MARKERS)]}


def cluster_labels(model: Fitted) -> tuple[Any, dict[int, str]]:
    """Each group's cluster, from 0, and what a legend calls those that have members."""
    shares = model.estimates.membership
    labels = np.zeros(len(model.sums.groups), int) if shares is None else shares.argmax(1)
    sizes = {k: plural(int(size), "group") for k, size in enumerate(np.bincount(labels)) if size}
    return labels, sizes if len(sizes) == 1 else {
        k: f"cluster {k + 1}: {n}" for k, n in sizes.items()
    }


def term_names(model: Fitted) -> list[str]:
    """At the features' means, the intercept is a group's level, and does not mirror its slopes."""
    layout = model.sums.layout
    slopes = (f"coefficient of {literal(term)}" for term in layout.labels[1:])
    where = "with the varying terms at 0" if layout.uncentered.any() else "at the features' means"
    scale = {"binomial": "log-odds of ", "poisson": "log of "}.get(layout.family, "")
    return [f"{scale}{literal(layout.target)} {where}", *slopes]


def as_dates(axes: Axes, days: Floats) -> Any:
    """Days since 1970 as dates, on an x axis that is made ready for them."""
    axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=6))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return (days * 86_400e3).astype("datetime64[ms]")
