"""Finding installed fonts for characters that Matplotlib's own font lacks."""

import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.font_manager import FontProperties, findfont, fontManager
from matplotlib.ft2font import FT2Font


def covering(text: str) -> tuple[list[str], str]:
    """The families to fall back on for this text, and the characters that none of them has."""
    # Joiners, line breaks and the like have no glyph to miss.
    lacking = {c for c in text if not c.isascii() and unicodedata.category(c) not in ("Cc", "Cf")}
    families = []
    if lacking:
        lacking = _not_in(findfont(FontProperties()), lacking)
    for family in _installed() if lacking else ():
        # Matplotlib finds a family by name, so what counts is the file that it will pick.
        left = _not_in(findfont(FontProperties(family=[family])), lacking)
        if left != lacking:
            families.append(family)
        if not (lacking := left):
            break
    return families, "".join(c for c in dict.fromkeys(text) if c in lacking)


def _not_in(path: str, characters: set[str]) -> set[str]:
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):
        return characters
    return {c for c in characters if not font.get_char_index(ord(c))}


def _installed() -> Iterator[str]:
    """The upright families, those without serifs first."""
    _add_new_fonts()
    upright = {font.name for font in fontManager.ttflist if font.style == "normal"}
    # Last Resort has a placeholder for every character, and the others move symbols about.
    usable = (
        n for n in upright if not n.startswith(("Last", ".Last", "cm", "STIXNon", "STIXSize"))
    )
    return iter(sorted(usable, key=lambda name: ("Sans" not in name, "Mono" in name, name)))


@cache
def _add_new_fonts() -> None:
    """Matplotlib lists the fonts once and for all, so it misses one that was installed since."""
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in fontManager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):  # such as a font of bitmaps
            fontManager.addfont(path)
