"""Command-line options that every script has, and errors that take one line."""

import argparse
import math
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from common import xla

Options = argparse.Namespace
DESIGNS = ["equal", "random"]


def _number(kind: type, wanted: str, holds: Callable[[Any], bool]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if holds(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {wanted}, found {text!r}")

    return convert


def at_least(least: int) -> Callable[[str], int]:
    return _number(int, f"a whole number from {least} up", lambda value: value >= least)


count = at_least(1)
finite = _number(float, "a finite number", math.isfinite)
positive = _number(float, "a positive number", lambda value: 0 < value < math.inf)
fraction = _number(float, "a number between 0 and 1", lambda value: 0 < value < 1)
decibels = _number(float, "decibels from -200 to 200", lambda value: abs(value) <= 200)
_seed = _number(int, "a whole number from 0 to 2^32 - 1", lambda value: 0 <= value < 2**32)


class Parser(argparse.ArgumentParser):
    """A parser that already has --out, --seed and --quick."""

    def __init__(self, description: str | None) -> None:
        super().__init__(
            description=description,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        self.option("--out", Path, Path("results"), "folder for figures and CSV files")
        self.option("--seed", _seed, 0, "seed of every random draw")
        words = "tiny defaults and unoptimized programs, to see that it runs"
        self.add_argument("--quick", action="store_true", help=words)

    def option(self, flag: str, kind: Any, default: Any, words: str, **more: Any) -> None:
        """Add an option. It takes several values if its default is a list."""
        if isinstance(default, list):
            more["nargs"] = "+"
        if default is not None:
            shown = " ".join(map(str, default)) if isinstance(default, list) else default
            words = f"{words} (default: {shown})"
        self.add_argument(flag, type=kind, default=default, help=words, **more)

    def parse(self, **quick: Any) -> Options:
        """Parse the command line. Under --quick, `quick` replaces defaults; given flags win."""
        if self.parse_args().quick:
            self.set_defaults(**quick)
            xla.stop_optimizing()  # tiny sizes spend all their time compiling
        options = self.parse_args()
        # Find out now, and not after minutes of work, that the results have nowhere to go.
        try:
            options.out.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=options.out).close()
        except OSError as error:
            self.error(f"--out {options.out} is not a folder to write in: {error.strerror}")
        return options

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")


def add_size_options(parser: Parser) -> None:
    parser.option("--groups", count, 100, "M, the number of simulated groups")
    parser.option("--rows", count, 70, "N, the rows in each")
    parser.option("--features", count, 6, "d, the features in each row")
    parser.option("--clusters", count, 5, "K₀, the true number of clusters")


def require_at_most(flag: str, value: float, limit: float, what: str) -> None:
    if value > limit:
        raise ValueError(f"{flag} {value} exceeds {what}, {limit}")


def run(main: Callable[[], None]) -> None:
    """Run a script in float64, and report bad input without a traceback."""
    import jax  # not above: the NumPy twin of the sweep shares these options

    jax.config.update("jax_enable_x64", True)
    try:
        main()
    except (OSError, ValueError) as error:
        sys.exit(f"{Path(sys.argv[0]).name}: error: {error}")
    except KeyboardInterrupt:
        sys.stdout.flush()
        os._exit(130)  # a plain exit would wait for threads that are still inside XLA
