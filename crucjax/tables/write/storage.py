"""The file of a saved model, which docs/model-format.md describes."""

import dataclasses
import json
import os
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from crucjax import __version__
from crucjax.tables.design.columns import Column, Layout
from crucjax.tables.design.formulas.terms import Formula
from crucjax.tables.design.scaling import Scaling
from crucjax.tables.design.sums import Sums
from crucjax.tables.engine.results import Estimates, Fitted
from crucjax.tables.messages import printable
from crucjax.tables.options import Modeling, Settings
from crucjax.tables.read import limits
from crucjax.tables.write import old_models
from crucjax.tables.write.export import replacing

FORMAT = "crucjax model"
VERSION = 2
_SCALING = ("anchors", "mean", "scale", "varies")
_TEXTS = ("problem", "description")
# Measures come in these sets.
_TOGETHER = (
    {"log_likelihood", "n_parameters"},
    {"deviance", "saturated", "one_line_deviance", "one_line_parameters", "own_parameters"},
    {"test_clusters", "test_members_vary", "test_statistic", "test_p_value"},
)


def write(path: str | os.PathLike[str], model: Fitted) -> None:
    """Write a model to exactly this path."""
    with replacing(path) as file:
        dump(file, model)


def dump(file: BinaryIO, model: Fitted) -> None:
    """Write a model to an open file."""
    sums, fitted = model.sums, model.estimates
    metadata = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "layout": dataclasses.asdict(sums.layout),
        "settings": dataclasses.asdict(model.settings),
        "groups": sums.groups,
        "n_left_out": sums.n_left_out,
        "missing": sums.missing,
        "weight_unit": sums.weight_unit,
        "log_weights": sums.log_weights,
        "notices": sums.notices,
        "remarks": model.remarks,
        "measures": fitted.measures,
        **{name: getattr(fitted, name) for name in _TEXTS},
    }
    arrays: dict[str, Any] = {
        "metadata": np.frombuffer(json.dumps(metadata).encode(), np.uint8),
        "origins": sums.origins,
        **{name: getattr(model.scaling, name) for name in _SCALING},
        "products": sums.products[0],
        "rows": sums.rows,
        **({} if sums.traits is None else {"traits": sums.traits}),
        **{name: value for name, value in vars(fitted).items() if isinstance(value, np.ndarray)},
    }
    np.savez(file, **arrays)


def read(path: str | os.PathLike[str]) -> Fitted:
    """Read the model at this path."""
    with Path(path).expanduser().open("rb") as file:
        return parse(file, printable(str(path)))


def parse(file: BinaryIO, name: str) -> Fitted:
    """Read the parts of a model, and check that they agree with each other."""
    foreign = ValueError(f"{name} is not a crucjax model. Make one with `crucjax fit -o`.")
    damaged = f"{name} is cut short or damaged ({{}}). Copy it or fit it again."
    if file.read(4) != b"PK\x03\x04":
        raise foreign
    try:
        archive = zipfile.ZipFile(file)
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise ValueError(damaged.format("its index is unreadable")) from error
    unpacked = sum(part.file_size for part in archive.infolist())
    limits.check_unpacked(name, unpacked, file.seek(0, os.SEEK_END))
    if "metadata.npy" not in archive.namelist():
        raise foreign
    try:
        arrays = {part.removesuffix(".npy"): _array(archive, part) for part in archive.namelist()}
    except Exception as error:  # zipfile and NumPy between them raise a dozen types
        raise ValueError(damaged.format(error)) from error
    try:
        metadata = json.loads(arrays["metadata"].tobytes())
        if metadata["format"] != FORMAT:
            raise foreign
        newer = metadata["version"] > VERSION
    except (ValueError, KeyError, TypeError, RecursionError):
        raise foreign from None
    if newer:
        raise ValueError(
            f"{name} has format version {metadata['version']}, and crucjax {__version__} reads up "
            f"to version {VERSION}. Upgrade crucjax."
        )
    try:
        return _assemble(metadata, arrays)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(damaged.format(cause)) from error


def _array(archive: zipfile.ZipFile, part: str) -> np.ndarray:
    with archive.open(part) as stream:
        array = np.lib.format.read_array(stream, allow_pickle=False)
        # zipfile compares the checksum only on reaching the end.
        if stream.read(1):
            raise ValueError(f"{part} is longer than its header says")
    return array


def _distinct(texts: Any, what: str) -> tuple[str, ...]:
    if not all(isinstance(text, str) for text in texts) or len(set(texts)) < len(texts):
        raise ValueError(f"its {what} are not distinct texts")
    return tuple(texts)


def _column(stored: dict[str, Any]) -> Column:
    name, kind, levels = stored["name"], stored["kind"], _distinct(stored["levels"], "categories")
    if kind not in (("category",) if levels else ("number", "date")):
        raise ValueError(f"the feature {name!r} has the kind {kind!r}")
    knots, basis = (np.array(stored.get(key, ()), float) for key in ("knots", "basis"))
    if knots.size or basis.size:
        shaped = knots.ndim == 1 and basis.shape == (len(knots), len(knots) - 2) and basis.size
        finite = np.isfinite(knots).all() and np.isfinite(basis).all()
        if levels or not (shaped and finite and (np.diff(knots) > 0).all()):
            raise ValueError(f"the curve of {name!r} is not a spline")
    curve = tuple(knots.tolist()), tuple(map(tuple, basis.tolist()))
    if not isinstance(date_format := stored.get("date_format"), str | None):
        raise ValueError(f"the date format of {name!r} is not text")
    return Column(name, kind, levels, stored["literal"], *curve, date_format)


def _layout(stored: dict[str, Any]) -> Layout:
    features, membership, extras = (
        tuple(map(_column, columns))
        for columns in (stored["features"], stored.get("membership", ()), stored.get("extras", ()))
    )
    parts, relative = tuple(stored.get("group_parts", ())), bool(stored.get("relative_weights"))
    asked = Modeling(stored.get("family", "gaussian"), stored.get("trials"), stored.get("offset"))
    layout = Layout(
        *(stored["group"], stored["target"], features, stored["weights"], parts, relative),
        family=asked.family,
        trials=asked.trials,
        offset=asked.offset,
        target_labels=_distinct(stored.get("target_labels", ()), "target's labels"),
        membership=membership,
        extras=extras,
        formula=Formula.restore(stored["formula"]) if stored.get("formula") else None,
    )
    own = [] if layout.formula else [column.name for column in features]
    weights = [] if layout.weights is None else [layout.weights]
    _distinct([*layout.group_columns, layout.target, *weights, *own], "columns")
    read = {pair for product in layout.products for factor in product for pair in factor.columns()}
    if read != {(c.name, c.is_category) for c in features} or len(layout.target_labels) not in (
        0,
        2,
    ):
        raise ValueError("its terms and its columns do not agree")
    return layout


def _assemble(metadata: dict[str, Any], arrays: dict[str, Any]) -> Fitted:
    layout, groups = _layout(metadata["layout"]), _distinct(metadata["groups"], "groups")
    layout.id_columns(groups)  # raises unless each id has a part for each column
    if not 0 < (weight_unit := float(metadata.get("weight_unit", 1))) < np.inf:
        raise ValueError("weight_unit is not positive")
    m, width, d = len(groups), len(layout.slots), len(layout.kept) - 1
    k, n_terms = len(arrays["centers"]) if "centers" in arrays else 0, len(layout.labels)
    shapes: dict[str, tuple[int, ...]] = {"products": (m, width, width), "coef": (m + 1, d)}
    matrices: tuple[int, ...] = (m + 1, d, d)
    if first := metadata["version"] == 1:
        shapes |= {"shift": (width,)}
    else:
        shapes |= dict.fromkeys(_SCALING, (d + 1,))
        shapes |= {"origins": (m, width), "anchors": (m + 1, d + 1)}
        whole = np.shape(arrays.get("covariance", ()))[1:] == (d * d,)
        matrices = (m + 1, d * d if whole else d * (d + 1) // 2)
    if layout.membership:
        shapes |= {"traits": (m, len(layout.trait_labels))}
    if layout.curves:
        shapes |= {"bend_covariance": (d - n_terms, d - n_terms)}
    finite, shapes = set(shapes), shapes | {"rows": (m,)}
    odds, n_parts = (k, 1 + len(layout.trait_labels)), np.shape(arrays.get("part_weights", [0]))[-1]
    # Arrays that only some methods have come in sets.
    for optional in (
        {"covariance": matrices, "unidentified": matrices, "noise_var": (m + 1,)},
        {"centers": (k, n_terms), "membership": (m, k)},
        {"member_covariance": (n_terms, n_terms)},
        {"center_covariance": (k + 1, n_terms, n_terms)},
        {"cluster_noise_var": (k,)},
        {"odds": odds, "odds_errors": odds, "cluster_coef": (k, n_terms)},
        {"part_weights": (m + 1, n_parts), "part_coef": (m + 1, n_parts, d)},
        {"alone": (m, d)},
        {"curve": (len(arrays.get("curve", ())), 3)},
        {"model_weights": (len((metadata["description"] or "").splitlines()),)},
    ):
        if optional.keys() & arrays.keys():
            shapes |= optional
    for key, shape in shapes.items():
        array = arrays[key]
        if array.shape != shape or array.dtype.kind != {"rows": "i", "varies": "b"}.get(key, "f"):
            raise ValueError(f"{key} is {array.dtype} of shape {array.shape}, not of shape {shape}")
        if key in finite and not np.isfinite(array).all():
            raise ValueError(f"{key} is not finite")
    parts = {key: arrays[key] for key in shapes}
    sums = Sums(
        layout,
        groups,
        parts.pop("shift" if first else "origins"),
        parts.pop("products")[None],
        parts.pop("rows"),
        int(metadata["n_left_out"]),
        {name: int(count) for name, count in metadata["missing"].items()},
        _distinct(metadata["notices"], "notices"),
        weight_unit,
        float(metadata.get("log_weights", 0)),
        parts.pop("traits", None),
    )
    texts = {name: metadata[name] for name in _TEXTS}
    settings = Settings(**metadata["settings"])
    if first:
        return old_models.from_version_1(sums, settings, Estimates(**parts, **texts))
    scaling = Scaling(layout.kept, *(parts.pop(name) for name in _SCALING))
    if not (scaling.scale > 0).all():
        raise ValueError("scale is not positive")
    remarks = _distinct(metadata["remarks"], "remarks")
    estimates = Estimates(**parts, **texts, measures=_measures(metadata))
    return Fitted(sums, settings, scaling, estimates, remarks)


def _measures(metadata: dict[str, Any]) -> dict[str, float] | None:
    measures = {str(k): float(value) for k, value in (metadata.get("measures") or {}).items()}
    for keys in _TOGETHER:
        if keys & measures.keys() and (lacking := keys - measures.keys()):
            raise KeyError(min(lacking))
    return measures or None
