"""Tell a file's format from its first bytes, whether or not it is one that can be read."""

import re
from enum import Enum


class Format(Enum):
    """The binary formats that are read, with what messages call them."""

    PARQUET = "a Parquet file"
    FEATHER = "a Feather file"
    ARROW_STREAM = "an Arrow stream"
    ZIP = "a zip archive"
    XLS = "an Excel file"
    STATA = "a Stata file"
    SPSS = "an SPSS file"
    SPSS_PORTABLE = "an SPSS portable file"
    SAS = "a SAS file"
    SAS_TRANSPORT = "a SAS transport file"
    R = "an R data file"


_READ = {
    Format.PARQUET: rb"PAR1(?![\w,;|\t ])",
    Format.FEATHER: rb"ARROW1\0",
    Format.ARROW_STREAM: rb"\xff\xff\xff\xff..\0\0",
    Format.ZIP: rb"PK(\x03\x04|\x05\x06)",
    Format.XLS: rb"\xd0\xcf\x11\xe0",
    # Before release 117, a file starts with its release, its byte order and the number 1.
    Format.STATA: rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    Format.SPSS: rb"\$FL[23]@",
    Format.SPSS_PORTABLE: rb".{0,300}SPSS PORT FILE.{100,500}SPSSPORT",
    Format.SAS: rb"\0{12}\xc2\xea\x81\x60",
    Format.SAS_TRANSPORT: rb"HEADER RECORD\*{7}LIB",
    Format.R: rb"RD[ABX][23]\r?\n|X\n\0\0\0|B\n[\x02\x03]\0|A\r?\n[23]\r?\n\d{6}\r?\n",
}
_UNPACK = "Unpack it, and name the table inside."
_EXPORT = "Save the table as CSV or Parquet."
_LOAD = "Load it in Python and pass the columns, or save them as CSV or Parquet."
_UNREAD = {
    rb".{257}ustar[\0 ]": ("a tar archive", _UNPACK),
    rb"7z\xbc\xaf": ("a 7-Zip archive", _UNPACK),
    rb"Rar!\x1a": ("a RAR archive", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("a Zstandard (zstd) archive", _UNPACK),
    rb"\x04\x22\x4d\x18": ("an LZ4 archive", _UNPACK),
    rb"\x1f\x9d": ("a Unix compress (.Z) archive", _UNPACK),
    rb"\x1f\x8b|\xfd7zXZ\0|BZh\d1AY": ("compressed twice over", _UNPACK),
    rb"SQLite format 3\0": ("an SQLite database", _LOAD),
    rb".{8}DUCK.\0": ("a DuckDB database", _LOAD),
    rb".{4}Standard (Jet|ACE) DB": ("an Access database", _EXPORT),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB file", _LOAD),
    rb"\x89HDF\r\n": ("an HDF5 file", _LOAD),
    rb"CDF[\x01\x02\x05]": ("a NetCDF file", _LOAD),
    rb"\x93NUMPY": ("a NumPy array (npy)", _LOAD),
    rb"\x80[\x02-\x05]": ("a Python pickle", _LOAD),
    rb"ORC.{0,40}[\0-\x08]": ("an ORC file", _LOAD),
    rb"Obj\x01": ("an Avro file", _LOAD),
    rb"FEA1\0": ("a Feather file of version 1", "Save it again, in today's version 2."),
    rb"PARE[^\w,;|\t ]": ("an encrypted Parquet file", "Save it without encryption."),
    rb".{36}ENCRYPTEDSAV": ("an encrypted SPSS file", "Save it without a password."),
    rb"\0{12}\xc2\xea\x81\x63": ("a SAS catalog of formats", "Name the sas7bdat file beside it."),
    rb"\*\*COMPRESSED\*\*": ("a SAS CPORT file", "Save it as sas7bdat, or with the XPORT engine."),
    rb"\x0b\x0e\x0a[\x0c\xc1]": ("a file of R's qs package", "Save it with saveRDS."),
    rb"[\x03\x30\x83\x8b].[\x01-\x0c][\x01-\x1f].{8}\0\0": ("a dBase (dbf) file", _EXPORT),
    rb"%PDF-": ("a PDF document", _EXPORT),
    rb"\x89PNG": ("a PNG image", _EXPORT),
    rb"\xff\xd8\xff": ("a JPEG image", _EXPORT),
    rb"GIF8[79]a": ("a GIF image", _EXPORT),
    rb"\{\\rtf": ("an RTF document", _EXPORT),
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html|table)[\s>]": ("an HTML page", _EXPORT),
    rb"(\xef\xbb\xbf)?\s*<(\?xml|\w[^\n>]*>.*</\w)": ("an XML document", _EXPORT),
    rb"(?i)(\s|%[^\n]*\n)*@relation\s": ("an ARFF file", _EXPORT),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the table with git lfs pull."),
}


def unread(name: str, kind: str, remedy: str = _EXPORT) -> ValueError:
    """The error for a format that has no reader."""
    return ValueError(f"{name} is {kind}, which crucjax does not read. {remedy}")


def identify(head: bytes, name: str) -> Format | None:
    """The binary format, or None for text. Raises for a known format that is not read."""
    for form, pattern in _READ.items():
        if re.match(pattern, head, re.DOTALL):
            return form
    for pattern, (kind, remedy) in _UNREAD.items():
        if re.match(pattern, head, re.DOTALL):
            raise unread(name, kind, remedy)
    return None


def refuse_binary(head: str, name: str) -> None:
    """Raise if the decoded start of a file has too many control codes to be text of any kind."""
    if 20 * len(re.findall(r"[\0-\x08\x10-\x19]", head)) > len(head) + 100:
        raise unread(name, "not text, but in an unknown binary format")
