"""Zip archives: the one table inside, or else what kind of document the archive is."""

import re
import shutil
import zipfile
from pathlib import Path, PurePosixPath

from crucjax.tables.messages import listing, option, printable
from crucjax.tables.read import limits
from crucjax.tables.read.extras import parsing
from crucjax.tables.read.formats import Format, unread

_WORKBOOKS = {"xl/workbook.xml", "xl/workbook.bin"}
_DOCUMENTS = {
    r"word/document\.xml": "a Word document",
    r"ppt/presentation\.xml": "a PowerPoint presentation",
    r"Index/Document\.iwa": "an Apple Numbers document",
    r"META-INF/manifest\.xml": "an OpenDocument file other than a spreadsheet",
    r"metadata\.npy": "a saved model or a NumPy archive (npz)",
    r"[^/]*\.npy": "a NumPy archive (npz)",
}
# What comes with a table, and is none itself.
_COMPANY = re.compile(
    r"(^|/)(__MACOSX/|\.[^./]|(read.?me|licen[cs]e|citation|codebook|thumbs\.db)[^/]*$)"
    r"|\.(md|pdf|html?|docx?|rtf|png|jpe?g|r|do|py|sas|sps)$",
    re.IGNORECASE,
)
_SIDE_FILES = (".query", ".group", ".sas7bcat")


def is_workbook(path: Path, name: str, nested: bool) -> bool:
    """Whether the archive is a workbook. Raises if it is past a limit, or another document."""
    with parsing(name, Format.ZIP.value), zipfile.ZipFile(path) as archive:
        parts = archive.infolist()
        limits.check_unpacked(name, sum(part.file_size for part in parts), path.stat().st_size)
        if any(part.flag_bits & 1 for part in parts):
            raise ValueError(f"{name} is a zip archive with a password. Unpack it first.")
        names = archive.namelist()
        if _WORKBOOKS.intersection(names) or (
            "mimetype" in names and b"opendocument.spreadsheet" in archive.read("mimetype")
        ):
            return True
    for pattern, kind in _DOCUMENTS.items():
        if any(re.fullmatch(pattern, part) for part in names):
            raise unread(name, kind)
    if nested:
        raise unread(name, "a zip archive inside another", "Unpack it first.")
    return False


def extract_table(
    path: Path, name: str, chosen: str | None, folder: Path
) -> tuple[Path, str, str | None]:
    """Copy the archive's table, and any side files, into `folder`.

    Returns its path, what messages call it, and `chosen` unless that was the name of the table.
    """
    with parsing(name, Format.ZIP.value), zipfile.ZipFile(path) as archive:
        files = [part.filename for part in archive.infolist() if not part.is_dir()]
        sides = [file for file in files if file.endswith(_SIDE_FILES)]
        tables = [file for file in files if file not in sides and not _COMPANY.search(file)]
        if named := [file for file in files if chosen in (file, PurePosixPath(file).name)]:
            tables, chosen = named, None
        if not tables:
            raise ValueError(f"{name} is a zip archive with no table: {listing(files) or 'empty'}.")
        if len(tables) > 1:
            raise ValueError(
                f"{name} is a zip archive of several files: {listing(tables, 12)}. Unpack it, or "
                f"choose one with {option('sheet')}."
            )
        table = PurePosixPath(tables[0])
        for file in [
            *(side for side in sides if PurePosixPath(side).parent == table.parent),
            *tables,
        ]:
            # Only the last part of a name is used, so nothing lands outside the folder.
            base = re.sub(r"[\\:]", "_", PurePosixPath(file).name)
            with archive.open(file) as source, (copy := folder / base).open("wb") as target:
                shutil.copyfileobj(source, target)
    return copy, f"{printable(table.name)} in {name}", chosen
