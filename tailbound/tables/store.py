"""A table parsed once and kept in a folder, from which it opens at once.

The folder holds table.json (the version, key and report), values.npy (C-ordered float64, to be
mapped), summary.npy, and, if the table has them, aside.npy, rows.npy and texts.parquet.
"""

import os
import shutil
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from pydantic import BaseModel

from tailbound.arrays import AnyArray
from tailbound.errors import TailboundError
from tailbound.limits import Limits
from tailbound.tables.options import ReadOptions
from tailbound.tables.report import TableReport
from tailbound.tables.table import Table

if TYPE_CHECKING:
    import polars as pl

VERSION = 1


class _Version(BaseModel):
    version: int


class _Manifest(_Version):
    key: str
    report: TableReport
    aside: list[str]
    has_row_numbers: bool
    dimensions: int | None
    texts: list[str] | None = None  # None in a dataset that was stored without them
    index: tuple[str, ...] = ()


def import_table(
    path: Path,
    folder: Path,
    options: ReadOptions = ReadOptions(),
    limits: Limits = Limits(),
    *,
    name: str | None = None,
) -> Table:
    """Read a file into `folder`. The file may be moved there; a refused one leaves nothing."""
    from tailbound.tables.read import load  # opening a table needs no Polars

    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        target = folder / "values.npy"
        target.unlink(missing_ok=True)
        table = load(path, options, limits, name, target)
        if not target.exists():
            _save(target, table.values)
        _describe(table, folder)
    except BaseException:
        if is_new:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    for file in folder.iterdir():
        with file.open("rb") as written:
            os.fsync(written.fileno())
    return open_table(folder)


def _save(path: Path, array: AnyArray) -> None:
    """Unlike np.save, this reports a full disk as such."""
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
        file.write(array.data if array.size else b"")


def _save_texts(table: Table, path: Path) -> None:
    import polars as pl

    columns = {str(at): cells() for at, cells in enumerate(table.texts.values())}
    pl.DataFrame(columns).write_parquet(content := BytesIO(), compression="lz4")
    path.write_bytes(content.getbuffer())


def _stored_text(path: Path, at: int) -> "pl.Series":
    import polars as pl

    with path.open("rb") as file:
        return pl.read_parquet(file, columns=[str(at)]).to_series()


def _describe(table: Table, folder: Path) -> None:
    if table.texts:
        _save_texts(table, folder / "texts.parquet")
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
        texts=list(table.texts),
        index=table.index,
    )
    (folder / "table.json").write_bytes(manifest.model_dump_json().encode())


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
        texts={
            name: partial(_stored_text, folder / "texts.parquet", at)
            for at, name in enumerate(manifest.texts or ())
        },
        index=manifest.index,
        has_labels=manifest.texts is not None,
    )
