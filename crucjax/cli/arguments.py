"""The command line's arguments. Nothing here loads JAX, NumPy or Polars."""

import argparse
import csv
import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from crucjax import __version__
from crucjax.tables.options import (
    FAMILIES,
    HOLDOUTS,
    METHODS,
    NOISES,
    USUAL_DRAWS,
    Modeling,
    ReadOptions,
    Settings,
    check_holdout,
    check_relative,
    nearest,
)
from crucjax.tables.write.streams import find_stream

_EXAMPLES = {
    "compare": "crucjax compare sales.csv --group store --target sales",
    "fit": "crucjax fit sales.csv --group store --target sales -o sales.npz",
    "predict": "crucjax predict sales.npz next_week.csv -o predictions.csv",
}
_FILE = "a table, such as CSV, Excel, Parquet, Stata, SPSS or R; - for standard input"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(**options, formatter_class=formatter, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"crucjax: error: {message.rstrip('.')}. See {self.prog} --help.\n")


def _names(text: str) -> list[str]:
    """Names with commas between them. One that holds a comma goes in double quotes."""
    fields = next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), [])
    return [name.strip() for name in fields if name.strip()]


def _command(commands: Any, name: str, purpose: str) -> _Parser:
    description, epilog = f"{purpose[0].upper()}{purpose[1:]}.", f"example:\n  {_EXAMPLES[name]}"
    return commands.add_parser(name, help=purpose, description=description, epilog=epilog)


def _add_table(parser: _Parser) -> Any:
    parser.add_argument("file", metavar="FILE", help=_FILE)
    add = parser.add_argument_group("columns").add_argument
    group = "the column that says which group a row is in; repeat it, or write A,B, for several"
    add("--group", action="append", metavar="G", help=group)
    add("--target", metavar="Y", help="the column to predict")
    add("--features", type=_names, metavar="A,B", help="what to predict from (default: the rest)")
    formula = "in place of those, as in 'y ~ a * b + log(c) + (a | store)'"
    add("--formula", metavar="TEXT", help=formula)
    add("--categorical", type=_names, default=(), metavar="A,B", help="features that hold codes")
    add("--weights", metavar="W", help="the column that says how many times each row counts")
    add(
        "--relative-weights", action="store_true", help="scale them to a mean of 1, as for a survey"
    )
    add("--trials", metavar="N", help="the column of trials, if the target counts successes")
    add("--offset", metavar="O", help="a column that is added to each row's line")
    traits = "columns, constant in a group, that set its odds of each cluster"
    add("--membership", type=_names, default=(), metavar="A,B", help=traits)
    add = parser.add_argument_group("model").add_argument
    family = "the kind of target (default: gaussian)"
    add("--family", default="gaussian", metavar="|".join(FAMILIES), help=family)
    add("--noise", metavar="|".join(NOISES), help="who has a noise variance of their own")
    add("--group-intercepts", action="store_true", help="pool the groups' slopes, not their levels")
    add("--common", type=_names, default=(), metavar="A,B", help="one coefficient for all groups")
    add("--curves", action="store_true", help="add smooth curves that all groups share")
    add("--max-steps", type=int, metavar="N", help="the most steps of an iterative method")
    add("--seed", type=int, default=0, metavar="N", help="of the starts and folds (default: 0)")
    return add


def _add_input_and_output(parser: _Parser) -> Any:
    add = parser.add_argument_group("reading, if the file does not settle it").add_argument
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--separator", metavar="CHAR", help="between fields, such as ';' or tab")
    add("--decimal", metavar="CHAR", help="the decimal mark, '.' or ','")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    add("--sheet", metavar="NAME", help="of a workbook, or the table in an rda or zip file")
    add("--comment", metavar="CHAR", help="what starts a commented line, or none (default: #)")
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="give the result as JSON")
    add("-q", "--quiet", action="store_true", help="show no progress on standard error")
    return add


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    parser = _Parser(
        prog="crucjax",
        description="Fit a linear regression for each group of a table, pooling groups that agree.",
        epilog="examples:\n" + "\n".join(f"  {line}" for line in _EXAMPLES.values()),
    )
    parser.add_argument("--version", action="version", version=f"crucjax {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    methods = ", ".join(METHODS)

    compare = _command(commands, "compare", "measure each method on held-out rows, and advise one")
    add = _add_table(compare)
    add("--methods", type=_names, metavar="A,B", help=f"some of {methods} (default: all)")
    tested = "test on rows at random, on whole groups, or on the future (default: rows)"
    add("--holdout", default="rows", metavar="|".join(HOLDOUTS), help=tested)
    add("--time", metavar="T", help="the column that orders the rows, for --holdout future")
    add = _add_input_and_output(compare)
    add("--plots", type=Path, metavar="FOLDER", help="write comparison.png there")

    fit = _command(commands, "fit", "fit one method, and show its coefficients and clusters")
    add = _add_table(fit)
    add("--method", metavar="NAME", help=f"one of {methods} (default: auto)")
    sizes = "clusters, neighbors, bandwidth or slack (default: chosen by cross-validation)"
    add("--size", type=float, metavar="N", help=sizes)
    test = f"test the last cluster by a bootstrap (default: {USUAL_DRAWS} draws)"
    add(
        "--likelihood-ratio",
        type=int,
        nargs="?",
        const=USUAL_DRAWS,
        default=0,
        metavar="DRAWS",
        help=test,
    )
    add = _add_input_and_output(fit)
    add("-o", "--output", type=Path, metavar="MODEL", help="save the model, for predict")
    add("--coefficients", type=Path, metavar="CSV", help="write each group's, and its cluster")
    add("--plots", type=Path, metavar="FOLDER", help="write the figures there, as PNG")

    predict = _command(commands, "predict", "predict each row of a table with a saved model")
    predict.add_argument("model", metavar="MODEL", help="from crucjax fit -o")
    predict.add_argument("file", metavar="FILE", help=_FILE)
    interval = "add the columns lower and upper, which hold the target with probability P"
    predict.add_argument("--interval", type=float, metavar="P", help=interval)
    add = _add_input_and_output(predict)
    add("-o", "--output", type=Path, metavar="OUT", help="write there, not to standard output")
    return parser, commands.choices


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """The options, checked as far as they can be without reading a file. `reading` gathers some."""
    parser, commands = _parsers()
    options, unknown = parser.parse_known_args(arguments)
    command = commands[options.command]
    if unknown:
        flags = [f"--{name.replace('_', '-')}" for name in vars(options)]
        guess = "".join(f"; did you mean {flag}" for flag in nearest(unknown[0], flags)[:1])
        if os.path.exists(unknown[0]):
            guess = "; to read the parts of one table, put their pattern in quotes"
        command.error(f"{unknown[0]!r} is not an argument of {options.command}{guess}")
    given = vars(options)
    options.reading = {field.name: given[field.name] for field in dataclasses.fields(ReadOptions)}
    if str(given.get("output")) == "-":
        if options.command == "fit":
            command.error("a model cannot go to standard output; give -o a file name")
        options.output = None
    try:
        ReadOptions(**options.reading)
        if options.command != "predict":
            _check_model(given)
        check_relative(given.get("relative_weights", False), given.get("weights"))
        check_holdout(given.get("holdout", "rows"), given.get("time"))
        if given.get("interval") is not None and not 0 < options.interval < 1:
            raise ValueError(f"--interval is a probability such as 0.9, not {options.interval:g}")
        _check_paths(given)
    except (ValueError, OSError) as error:
        command.error(str(error))
    return options


def _check_model(given: dict[str, Any]) -> None:
    asked = Modeling(**{field.name: given[field.name] for field in dataclasses.fields(Modeling)})
    shared = {f.name: given[f.name] for f in dataclasses.fields(Settings) if f.name in given}
    named = given.get("methods") or [given.get("method")]
    if named == [None]:
        named = asked.methods(given["noise"])[:1]
        if given["formula"] is not None:  # which may change the default, and so allow a size
            shared["size"] = None
    for method in named:
        asked.check(Settings(**shared | {"method": method}), given["target"], given["features"])


def _check_paths(given: dict[str, Any]) -> None:
    """Find out now, and not after the fit, that a result has nowhere to go."""
    taken = [Path(given[name]).resolve() for name in ("file", "model") if name in given]
    for name in ("output", "coefficients", "plots"):
        if (path := given.get(name)) is None:
            continue
        if path.resolve() in taken:
            raise ValueError(f"--{name} would overwrite {path}, which this command also uses")
        if name != "plots" and not path.is_dir() and find_stream(path) is not None:
            continue
        taken.append(path.resolve())
        if name == "plots":
            folder = next(place for place in (path, *path.parents) if place.exists())
        elif path.is_dir():
            raise ValueError(f"--{name} needs a file name, but {path} is a folder")
        elif path.exists() and not os.access(path, os.W_OK):
            raise ValueError(f"--{name} cannot be written, since {path} is read-only")
        else:
            folder = path.parent
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise ValueError(f"--{name} cannot be written, since {folder} is not a writable folder")
