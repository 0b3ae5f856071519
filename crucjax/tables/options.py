"""What a user may ask for. The command line checks these before any heavy import."""

import codecs
import difflib
import inspect
import math
import numbers
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

# Each method, with the meaning of its size if it has one. Simpler methods come first.
METHODS: dict[str, str | None] = {
    "collective": None,
    "individual": None,
    "auto": None,
    "mixed": "clusters",
    "em": "clusters",
    "kmeans": "clusters",
    "local": "neighbors",
    "curds_whey": "neighbors",
    "soft_local": "bandwidth",
    "svt": "slack",
}
# What a comparison can test on, and how a report calls it.
HOLDOUTS = {
    "rows": "held-out rows",
    "groups": "held-out groups",
    "future": "each group's latest rows",
}
FAMILIES = ("gaussian", "binomial", "poisson")
# Who shares a noise variance, and the methods that allow for it. The first is the default.
USUAL_DRAWS = 199
_SHARING = tuple(dict.fromkeys(m for m in ("mixed", *METHODS) if m != "auto"))
NOISES = {"shared": _SHARING, "cluster": ("mixed", "em"), "group": ("auto", "mixed")}
COUNTED = ("clusters", "neighbors")
# The memory that a method needs beside the sums, in copies of them, as measured on wide tables.
_COPIES = {"collective": 1.5, "individual": 1.5, "auto": 16, "mixed": 13, "em": 13, "kmeans": 13}
_USUAL_COPIES = 5
# What pandas, R and scikit-learn call some options.
_ELSEWHERE = {
    **dict.fromkeys(["sep", "delimiter"], "separator"),
    **dict.fromkeys(["k", "n_clusters", "n_components", "n_neighbors"], "size"),
    "random_state": "seed",
    "max_iter": "max_steps",
    "sample_weight": "weights",
}


def nearest(name: str, known: Iterable[str]) -> list[str]:
    """Up to three known names that `name` may be a slip for."""
    spelled = {other.casefold(): other for other in known}
    return [spelled[match] for match in difflib.get_close_matches(name.casefold(), spelled)]


def _check_choice(kind: str, name: Any, known: Collection[str]) -> str:
    if not isinstance(name, str) or name not in known:
        guess = "".join(f" Did you mean {close}?" for close in nearest(str(name), known)[:1])
        raise ValueError(f"There is no {kind} {name!r}.{guess} Choose from {', '.join(known)}.")
    return name


def check_method(method: str) -> str:
    """`method`, if there is one of that name."""
    return _check_choice("method", method, METHODS)


def check_holdout(holdout: str, time: Any) -> None:
    """Raise unless there is such a holdout, and it has a time column just if it needs one."""
    _check_choice("holdout", holdout, HOLDOUTS)
    if holdout == "future" and time is None:
        raise ValueError("Holding out the future needs a column: set --time (time= in Python).")
    if holdout != "future" and time is not None:
        raise ValueError(
            "A time column is only for holding out the future: add --holdout future "
            '(holdout="future" in Python).'
        )


def check_relative(relative: Any, weights: str | None) -> None:
    """Raise unless `relative_weights` is a truth value that has weights to apply to."""
    if relative not in (True, False):
        raise ValueError(
            f"relative_weights must be True or False, not {relative!r}. Name the column in weights."
        )
    if relative and weights is None:
        raise ValueError(
            "Scaling weights needs a column of them: set --weights (weights= in Python)."
        )


def names(given: Any) -> tuple[str, ...]:
    """One column name or several, as text."""
    return tuple(map(str, given)) if _is_list(given) else (str(given),)


def one_name(role: str, given: Any) -> str | None:
    """The name of the one column that has this role, if any. In pandas it may be a tuple."""
    if _is_list(given) and not isinstance(given, tuple):
        raise ValueError(
            f"{role} must be the name of one column of the table, not a {type(given).__name__}."
        )
    return None if given is None else str(given)


def _is_list(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _require(subject: str, methods: Sequence[str], method: str) -> None:
    if method not in methods:
        raise ValueError(f"{subject} needs the method {' or '.join(methods)}, not {method}.")


@dataclass(frozen=True)
class Settings:
    """How to fit, whatever the rows. `fit` describes the fields."""

    method: str = "auto"
    size: float | None = None
    group_intercepts: bool = False
    common: tuple[str, ...] = ()
    seed: int = 0
    max_steps: int | None = None
    curves: bool = False
    noise: str | None = None
    likelihood_ratio: int = 0

    def __post_init__(self) -> None:
        meaning = METHODS[check_method(self.method)]
        object.__setattr__(self, "common", names(self.common))
        object.__setattr__(self, "group_intercepts", bool(self.group_intercepts))
        if self.curves not in (True, False):
            raise ValueError(f"curves must be True or False, not {self.curves!r}.")
        object.__setattr__(self, "curves", bool(self.curves))
        if self.noise is not None:
            _require(
                f"The noise {self.noise!r}",
                NOISES[_check_choice("noise", self.noise, NOISES)],
                self.method,
            )
        if self.likelihood_ratio is True or self.likelihood_ratio is False:
            object.__setattr__(self, "likelihood_ratio", USUAL_DRAWS * self.likelihood_ratio)
        self._whole("likelihood_ratio", 0, "The draws of likelihood_ratio")
        if self.likelihood_ratio:
            _require("The likelihood ratio", ("auto", "mixed", "em", "kmeans"), self.method)
        self._whole("seed", 0, "The seed")
        if self.max_steps is not None:
            self._whole("max_steps", 1, "max_steps")
        if self.size is None:
            return
        if meaning is None:
            sized = ", ".join(name for name, unit in METHODS.items() if unit)
            raise ValueError(f"The method {self.method} takes no size. These do: {sized}.")
        if meaning in COUNTED:
            self._whole("size", 1, f"The size of {self.method}, a number of {meaning},")
        elif _is_number(self.size) and self.size >= 0:
            object.__setattr__(self, "size", float(self.size))
        else:
            raise ValueError(f"The size of {self.method} must be 0 or more, not {self.size!r}.")

    @property
    def copies(self) -> float:
        """How many copies of the sums the fit needs room for, beside the sums themselves."""
        least = _COPIES.get(self.method, _USUAL_COPIES)
        curves = _COPIES["auto"] if self.curves else 0
        return max(least, curves, _USUAL_COPIES if self.common else 0)

    def _whole(self, field: str, least: int, subject: str) -> None:
        value = getattr(self, field)
        if not (_is_number(value) and value == int(value) and least <= value < 2**31):
            raise ValueError(
                f"{subject} must be a whole number from {least} to {2**31 - 1}, not {value!r}."
            )
        object.__setattr__(self, field, int(value))


@dataclass(frozen=True)
class Modeling:
    """What kind of model is asked for, whatever the method. `fit` describes the fields."""

    family: str = "gaussian"
    trials: str | None = None
    offset: str | None = None
    membership: Sequence[str] = ()
    formula: str | None = None

    def __post_init__(self) -> None:
        _check_choice("family", self.family, FAMILIES)
        for field in ("trials", "offset"):
            object.__setattr__(self, field, one_name(field, getattr(self, field)))
            if getattr(self, field) == "":
                raise ValueError(f"{field} must be the name of one column.")
        given = () if self.membership is None else names(self.membership)
        object.__setattr__(self, "membership", given)
        if self.trials is not None and self.family != "binomial":
            raise ValueError(
                'Trials are for a binomial target: add --family binomial (family="binomial" in '
                "Python)."
            )
        if not isinstance(self.formula, str | None):
            raise ValueError(f"A formula is text, such as 'y ~ x', not {self.formula!r}.")

    def methods(self, noise: str | None) -> list[str]:
        """The methods that can fit it, with the default first."""
        able = (
            ("auto", *METHODS) if noise is None else NOISES[_check_choice("noise", noise, NOISES)]
        )
        return [m for m in dict.fromkeys(able) if not self.membership or m in ("mixed", "em")]

    def check(self, settings: Settings, target: Any = None, features: Any = None) -> None:
        """Raise unless these can go with it."""
        if self.membership:
            _require("Membership", ("em", "mixed"), settings.method)
            if settings.noise == "group":
                raise ValueError(
                    "Membership needs the noise 'shared' or 'cluster', and not 'group'."
                )
        if self.formula is not None and not (target is None and features is None):
            raise ValueError(
                "A formula names the target and the features, so leave out --target and "
                "--features (target= and features= in Python)."
            )
        if settings.curves and (self.formula is not None or self.family != "gaussian"):
            what = "a formula" if self.family == "gaussian" else f"the family {self.family}"
            raise ValueError(
                f"Curves cannot go with {what}. For a curve that all groups share, put a spline "
                "in a formula, as in y ~ ns(x, 4) + (1 | group)."
            )
        if self.family != "gaussian" and settings.noise is not None:
            raise ValueError(
                f"A {self.family} target has no noise variance, since its mean sets its spread. "
                "Leave out --noise (noise= in Python)."
            )
        if self.family != "gaussian" and settings.group_intercepts:
            raise ValueError(
                f"With the family {self.family}, groups cannot have free intercepts, since that "
                "of a group of zeros would be infinite. Leave out --group-intercepts "
                "(group_intercepts= in Python): the methods auto and mixed let intercepts differ."
            )


@dataclass(frozen=True)
class ReadOptions:
    """How a file is written. Whatever is left out is worked out from the file.

    Attributes:
        encoding: A codec, such as "cp1250".
        separator: The character between fields.
        decimal: "." or ",".
        date_format: In the notation of `strftime`, such as "%d/%m/%Y".
        sheet: The name of a sheet in a workbook, a data frame in an rda file, or a file in a zip.
        comment: The character that starts a commented line, or "none".
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    sheet: str | None = None
    comment: str | None = None

    @classmethod
    def given_to(cls, function: Callable[..., Any], reading: Mapping[str, Any]) -> "ReadOptions":
        """The options in a function's `**reading`, where any misspelt option of its own ends up."""
        own = [field.name for field in fields(cls)]
        for name in (name for name in reading if name not in own):
            known = [*(p for p in inspect.signature(function).parameters if p != "reading"), *own]
            close = [_ELSEWHERE[name]] if _ELSEWHERE.get(name) in known else nearest(name, known)
            hint = f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(known)}."
            raise TypeError(f"{function.__name__}() has no option {name!r}. {hint}")
        return cls(**reading)

    def __post_init__(self) -> None:
        if self.comment not in (None, "none") and not re.fullmatch(r'[^\s"]', str(self.comment)):
            raise ValueError(f"A comment starts with one character, or none, not {self.comment!r}.")
        if self.separator in ("tab", "\\t"):
            object.__setattr__(self, "separator", "\t")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise ValueError(f"The separator must be one character or tab, not {self.separator!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")
        if self.date_format is not None and "%" not in self.date_format:
            raise ValueError(f"A date format looks like %d/%m/%Y, not {self.date_format!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except LookupError:
                raise ValueError(f"There is no text encoding {self.encoding!r}.") from None
            object.__setattr__(self, "encoding", codecs.lookup(self.encoding).name)
