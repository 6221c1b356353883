"""The one table reader. A file's format is told by its content, never by its name."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from tailbound.budget import allow_for, running_budget
from tailbound.errors import InvalidInput, invalid, shorten
from tailbound.limits import Limits
from tailbound.tables import unpack
from tailbound.tables.frames import has_named_columns, read_columns, read_frame
from tailbound.tables.npy import MAGIC, NpyFile, read_array
from tailbound.tables.options import ReadOptions
from tailbound.tables.parquet import read_parquet
from tailbound.tables.table import Table, refusal
from tailbound.tables.text import read_text

GZIP, ZIP = b"\x1f\x8b", (b"PK\x03\x04", b"PK\x05\x06")
OTHER_FORMATS: dict[bytes | tuple[bytes, ...], str] = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which is never loaded",
    (b"\x89HDF", b"MATLAB "): "an HDF5 or MATLAB file",
    (b"ARROW1", b"FEA1"): "an Arrow or Feather file",
    (
        b"BZh9",
        b"\xfd7zXZ",
        b"\x28\xb5\x2f\xfd",
        b"7z\xbc\xaf",
        GZIP,
        *ZIP,
    ): "a packed file that is not one gzip or zip",
    (b"%PDF", b"\x89PNG", b"\xff\xd8\xff"): "a PDF or a picture",
    (b"<?xml", b"<!DOCTYPE", b"<!doctype", b"<html"): "a web page or XML",
    (b'{"', b"[{", b"[[", b"{\n", b"[\n"): "JSON",
    b"version https://git-lfs": "a Git LFS pointer to a file that was not fetched",
}


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(32)


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InvalidInput as error:
        name = shorten(name.encode(errors="replace").decode())
        raise invalid("", f"{name}: {error}") from None


def _check_file(path: Path, limits: Limits) -> None:
    try:
        _start(path)
    except (OSError, ValueError) as error:
        raise refusal(f"The file cannot be opened: {getattr(error, 'strerror', error)}.") from None
    if (size := path.stat().st_size) > limits.upload_bytes:
        raise refusal(
            f"The file has {size:,} bytes, over the {limits.upload_bytes:,} of the limit "
            "upload_bytes. Use Parquet or float32, or raise the limit."
        )


def _too_wordy(words: str) -> InvalidInput:
    return refusal(f"Its text {words}. Save the table without its columns of long texts.")


def load(
    path: Path, options: ReadOptions, limits: Limits, name: str | None, target: Path | None = None
) -> Table:
    """Read any format. A .npy file goes to `target`, if there is one, in place of memory."""
    with (
        _naming(name or path.name),
        TemporaryDirectory(prefix="tailbound-", dir=target and target.parent) as folder,
        running_budget(limits, _too_wordy),
    ):
        _check_file(path, limits)
        allow_for(path.stat().st_size)
        scratch = Path(folder)
        if _start(path).startswith(GZIP):
            path = unpack.gunzip(path, scratch / "gunzipped", limits)
        if _start(path).startswith(ZIP):
            members = unpack.members(path, limits)
            if "xl/workbook.xml" in members:
                from tailbound.tables.workbook import read_workbook

                return read_workbook(path, members, options, limits)
            path = unpack.unzip(path, members, scratch / "unzipped", limits)
        start = _start(path)
        if start.startswith(MAGIC):
            return _read_npy(NpyFile.open(path, limits), options, limits, target)
        if start.startswith(b"PAR1") and not start[4:5].decode("latin-1").isprintable():
            return read_parquet(path, options, limits)
        for marks, what in OTHER_FORMATS.items():
            if start.startswith(marks):
                raise refusal(f"This is {what}. Save the table as CSV, Parquet, .xlsx or .npy.")
        return read_text(path, options, limits, scratch)


def _read_npy(file: NpyFile, options: ReadOptions, limits: Limits, target: Path | None) -> Table:
    if file.dtype.names is not None:
        return read_frame(file.mapped(), "npy", options, limits)
    table = file.read() if target is None else file.store(target)
    table.report.options = options
    return table


def read_table(
    path: Path,
    options: ReadOptions = ReadOptions(),
    limits: Limits = Limits(),
    *,
    name: str | None = None,
) -> Table:
    """Read a file into memory. `name` is what messages call it."""
    return load(path, options, limits, name)


def table_from(source: Any, options: ReadOptions = ReadOptions()) -> Table:
    """From a pandas or Polars frame, a mapping of columns, an array or a list of rows."""
    unlimited = Limits(unpacked_bytes=2**62, table_columns=2**31)  # it is in memory already
    if isinstance(source, Table):
        return source
    if has_named_columns(source):
        return read_frame(source, "frame", options, unlimited)
    try:
        array = np.asanyarray(source)
    except ValueError:
        raise refusal("The rows are ragged. Give every row the same length.") from None
    if array.dtype.kind in "OUS" and array.ndim in (1, 2) and array.size:
        columns = list(array.reshape(len(array), -1).T)
        return read_columns([""] * len(columns), columns, "array", options, unlimited)
    if array.ndim == 0:
        raise refusal(f"Expected a data frame or an array, not {type(source).__name__}.")
    return read_array(array)
