"""A table parsed once and kept in a folder, from which it opens at once.

The folder holds table.json (the version, key and report), values.npy (C-ordered float64, to be
mapped), summary.npy, and, if the table has them, aside.npy and rows.npy.
"""

import os
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from tailbound.arrays import AnyArray
from tailbound.errors import TailboundError
from tailbound.limits import Limits
from tailbound.tables.options import ReadOptions
from tailbound.tables.report import TableReport
from tailbound.tables.table import Table

VERSION = 1


class _Version(BaseModel):
    version: int


class _Manifest(_Version):
    key: str
    report: TableReport
    aside: list[str]
    has_row_numbers: bool
    dimensions: int | None


def import_table(
    path: Path,
    folder: Path,
    options: ReadOptions = ReadOptions(),
    limits: Limits = Limits(),
    *,
    name: str | None = None,
) -> Table:
    """Read a file into `folder`. The file may be moved there; a refused one leaves nothing."""
    from tailbound.tables.read import read_table

    table = read_table(path, options, limits, name=name)
    folder.mkdir(parents=True, exist_ok=True)
    _save(folder / "values.npy", table.values)
    _describe(table, folder)
    return open_table(folder)


def _save(path: Path, array: AnyArray) -> None:
    with path.open("wb") as file:
        np.save(file, array, allow_pickle=False)
        file.flush()
        os.fsync(file.fileno())


def _describe(table: Table, folder: Path) -> None:
    _save(folder / "summary.npy", np.stack([table.low, table.high, table.mean]))
    if table.aside:
        _save(folder / "aside.npy", np.stack(list(table.aside.values())))
    if table.row_numbers is not None:
        _save(folder / "rows.npy", table.row_numbers)
    manifest = _Manifest(
        version=VERSION,
        key=table.key,
        report=table.report,
        aside=list(table.aside),
        has_row_numbers=table.row_numbers is not None,
        dimensions=table.dimensions,
    )
    with (folder / "table.json").open("wb") as file:
        file.write(manifest.model_dump_json().encode())
        file.flush()
        os.fsync(file.fileno())


def _mapped(path: Path) -> AnyArray:
    return np.asarray(np.load(path, mmap_mode="r"))


def open_table(folder: Path) -> Table:
    """The stored table, memory-mapped."""
    text = (folder / "table.json").read_bytes()
    if _Version.model_validate_json(text).version > VERSION:
        raise TailboundError("A newer Tailbound stored this dataset. Upgrade, or upload it again.")
    manifest = _Manifest.model_validate_json(text)
    low, high, mean = np.load(folder / "summary.npy")
    aside = _mapped(folder / "aside.npy") if manifest.aside else ()
    return Table(
        _mapped(folder / "values.npy"),
        tuple(manifest.report.columns),
        low,
        high,
        mean,
        path=folder / "values.npy",
        key=manifest.key,
        report=manifest.report,
        aside=dict(zip(manifest.aside, aside, strict=True)),
        row_numbers=_mapped(folder / "rows.npy") if manifest.has_row_numbers else None,
        dimensions=manifest.dimensions,
    )
