"""What each command does, once its arguments are sound."""

import io
import shutil
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from crucjax.tables import comparison, fitting
from crucjax.tables.messages import progress
from crucjax.tables.model import Model, load
from crucjax.tables.options import ReadOptions
from crucjax.tables.predicting import predictions, sample
from crucjax.tables.write.export import make_frame, replacing, to_json, write_csv
from crucjax.tables.write.streams import held_back

_SHARED = ("group", "target", "features", "seed", "weights", "categorical", "group_intercepts")
_MODEL = ("formula", "family", "trials", "offset", "membership", "noise")


def _source(options: Namespace) -> Any:
    return sys.stdin.buffer if options.file == "-" else options.file


def _arguments(options: Namespace, *more: str) -> dict[str, Any]:
    names = (*_SHARED, "relative_weights", "common", "curves", "max_steps", *_MODEL, *more)
    return {name: getattr(options, name) for name in names} | options.reading


def _images(folder: Path, figures: dict[str, Any]) -> dict[Path, bytes]:
    folder.mkdir(parents=True, exist_ok=True)
    images = {}
    for name, figure in figures.items():
        figure.savefig(image := io.BytesIO(), format="png", dpi=130)
        images[folder / f"{name}.png"] = image.getvalue()
    return images


def _finish(options: Namespace, result: Any, files: dict[Path, bytes]) -> None:
    """Write every file in full before any replaces an earlier one, and then print the result."""
    seen = options.notices.seen()
    text = to_json(result.to_dict()) if options.json else result.summary().without(seen)
    with ExitStack() as stack:
        for path, content in files.items():
            file = stack.enter_context(replacing(path))
            file.write(content)
            file.flush()
        if isinstance(result, Model) and options.output:
            result.save(options.output)
            progress(f"Wrote {options.output}")
    for path in files:
        progress(f"Wrote {path}")
    print(text)


def compare(options: Namespace) -> None:
    """`crucjax compare`."""
    result = comparison.compare(
        _source(options), **_arguments(options, "methods", "holdout", "time")
    )
    images = _images(options.plots, {"comparison": result.plot()}) if options.plots else {}
    _finish(options, result, images)


@contextmanager
def _readable_twice(options: Namespace) -> Iterator[Callable[[], Any]]:
    """What gives the table, each time from its start. Figures need the rows of a pipe again."""
    if not options.plots or not (options.file == "-" or _is_stream(Path(options.file))):
        yield lambda: _source(options)
        return
    with tempfile.TemporaryFile() as copy, ExitStack() as stack:
        pipe = (
            sys.stdin.buffer
            if options.file == "-"
            else stack.enter_context(open(options.file, "rb"))
        )
        shutil.copyfileobj(pipe, copy)

        def rewound() -> Any:
            copy.seek(0)
            return copy

        yield rewound


def _is_stream(path: Path) -> bool:
    return path.exists() and not (path.is_file() or path.is_dir())


def _figures(model: Model, source: Any, options: Namespace) -> dict[str, Any]:
    from crucjax.tables.write import figures

    fitted, found = model._fitted, model._fitted.estimates
    rows = sample(fitted, source, ReadOptions(**options.reading), same=True)
    drawn = {"groups": model.plot_groups(), "clusters": model.plot_clusters()}
    drawn["residuals"] = figures.residuals(fitted, rows)
    if fitted.scaling.varies[1 : len(model.terms)].any():
        drawn["lines"] = figures.lines(fitted, rows, None)
    if found.membership is not None:
        drawn["membership"] = model.plot_membership()
    if found.curve is not None or found.description is not None:
        drawn["sizes"] = model.plot_sizes()
    if fitted.sums.layout.curves:
        drawn["curves"] = model.plot_curves()
    return drawn


def fit(options: Namespace) -> None:
    """`crucjax fit`."""
    with _readable_twice(options) as source:
        model = fitting.fit(source(), **_arguments(options, "method", "size", "likelihood_ratio"))
        files = _images(options.plots, _figures(model, source(), options)) if options.plots else {}
    fitted = model._fitted.estimates
    if options.coefficients:
        columns = list(model.coefficients().to_dict().items())
        if fitted.membership is not None:
            columns.append(("cluster", fitted.membership.argmax(1) + 1))
        write_csv(make_frame(columns), text := io.BytesIO())
        files[options.coefficients] = text.getvalue()
    _finish(options, model, files)


@contextmanager
def _whole_or_nothing(path: Path | None) -> Iterator[BinaryIO]:
    if path is not None:
        with replacing(path) as file:
            yield file
        progress(f"Wrote {path}")
        return
    with held_back(sys.stdout.buffer) as file:
        yield file


def predict(options: Namespace) -> None:
    """`crucjax predict`."""
    model = load(options.model)
    names = ["prediction"] if options.interval is None else ["prediction", "lower", "upper"]
    ids = (f"{g}_" if g in names else g for g in model._fitted.sums.layout.group_columns)
    header = make_frame([(name, []) for name in (*ids, *names)])
    reading = ReadOptions(**options.reading)
    chunks = predictions(model._fitted, _source(options), options.interval, reading)
    frames = (make_frame([*zip(header.columns, (*ids, *v.T), strict=True)]) for ids, v in chunks)
    with _whole_or_nothing(options.output) as file:
        if options.json:
            file.write(b"[")
            for number, frame in enumerate(frames):
                file.write(b"," * bool(number) + frame.write_json()[1:-1].encode())
            file.write(b"]\n")
        else:
            write_csv(header, file)
            for frame in frames:
                write_csv(frame, file, header=False)
