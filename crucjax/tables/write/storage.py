"""The file of a saved model, which docs/model-format.md describes."""

import dataclasses
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from crucjax import __version__
from crucjax.tables.design.columns import Column, Layout
from crucjax.tables.design.sums import Sums
from crucjax.tables.engine.results import Estimates, Fitted
from crucjax.tables.messages import printable
from crucjax.tables.options import Settings
from crucjax.tables.read import limits
from crucjax.tables.write.export import replacing

FORMAT = "crucjax model"
VERSION = 1
_TEXTS = ("problem", "description")


def write(path: str | os.PathLike[str], model: Fitted) -> None:
    """Write a model to exactly this path."""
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
        "notices": sums.notices,
        **{name: getattr(fitted, name) for name in _TEXTS},
    }
    arrays: dict[str, Any] = {
        "metadata": np.frombuffer(json.dumps(metadata).encode(), np.uint8),
        "shift": sums.shift,
        "products": sums.products[0],
        "rows": sums.rows,
        **{name: value for name, value in vars(fitted).items() if isinstance(value, np.ndarray)},
    }
    with replacing(path) as file:
        np.savez(file, **arrays)


def read(path: str | os.PathLike[str]) -> Fitted:
    """Read the parts of a model, and check that they agree with each other."""
    name = printable(str(path))
    foreign = ValueError(f"{name} is not a crucjax model. Make one with `crucjax fit -o`.")
    damaged = f"{name} is cut short or damaged ({{}}). Copy it or fit it again."
    with Path(path).expanduser().open("rb") as file:
        if file.read(4) != b"PK\x03\x04":
            raise foreign
        try:
            archive = zipfile.ZipFile(file)
        except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
            raise ValueError(damaged.format("its index is unreadable")) from error
        unpacked = sum(part.file_size for part in archive.infolist())
        limits.check_unpacked(name, unpacked, os.fstat(file.fileno()).st_size)
        if "metadata.npy" not in archive.namelist():
            raise foreign
        try:
            arrays = {
                part.removesuffix(".npy"): _array(archive, part) for part in archive.namelist()
            }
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
    except (ValueError, KeyError, TypeError, AttributeError) as error:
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


def _layout(stored: dict[str, Any]) -> Layout:
    features = tuple(
        Column(c["name"], c["kind"], _distinct(c["levels"], "categories"), c["literal"])
        for c in stored["features"]
    )
    for column in features:
        if column.kind not in (("category",) if column.levels else ("number", "date")):
            raise ValueError(f"the feature {column.name!r} has the kind {column.kind!r}")
    layout = Layout(stored["group"], stored["target"], features, stored["weights"])
    _distinct([layout.group, *(column.name for column in features + layout.outcomes)], "columns")
    return layout


def _assemble(metadata: dict[str, Any], arrays: dict[str, Any]) -> Fitted:
    layout, groups = _layout(metadata["layout"]), _distinct(metadata["groups"], "groups")
    m, width, d = len(groups), len(layout.terms) + 2, len(layout.free_terms) + 1
    k = len(arrays["centers"]) if "centers" in arrays else 0
    shapes: dict[str, tuple[int, ...]] = {"shift": (width,), "products": (m, width, width)}
    shapes |= {"rows": (m,), "coef": (m + 1, d)}
    # Arrays that only some methods have come in sets.
    for optional in (
        {"covariance": (m + 1, d, d), "unidentified": (m + 1, d, d), "noise_var": (m + 1,)},
        {"centers": (k, d), "membership": (m, k)},
        {"curve": (len(arrays.get("curve", ())), 3)},
        {"model_weights": (len((metadata["description"] or "").splitlines()),)},
    ):
        if optional.keys() & arrays.keys():
            shapes |= optional
    for key, shape in shapes.items():
        array = arrays[key]
        if array.shape != shape or array.dtype.kind != ("i" if key == "rows" else "f"):
            raise ValueError(f"{key} is {array.dtype} of shape {array.shape}, not of shape {shape}")
        if key in ("shift", "products", "coef") and not np.isfinite(array).all():
            raise ValueError(f"{key} is not finite")
    parts = {key: arrays[key] for key in shapes}
    sums = Sums(
        layout,
        groups,
        parts.pop("shift"),
        parts.pop("products")[None],
        parts.pop("rows"),
        int(metadata["n_left_out"]),
        {name: int(count) for name, count in metadata["missing"].items()},
        _distinct(metadata["notices"], "notices"),
    )
    texts = {name: metadata[name] for name in _TEXTS}
    return Fitted(sums, Settings(**metadata["settings"]), Estimates(**parts, **texts))
