"""Stream files, arrays and frames to a server, a piece at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from tailbound.arrays import AnyArray
from tailbound.client.connection import Connection
from tailbound.jobs import Dataset
from tailbound.tables.options import ReadOptions
from tailbound.tables.table import Table

PIECE_BYTES = 2**20


def _file_pieces(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from iter(partial(file.read, PIECE_BYTES), b"")


def _array_pieces(array: AnyArray) -> Iterator[bytes]:
    """The bytes of a .npy file, with no whole copy of the array."""
    header = BytesIO()
    form = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(header, form)
    yield header.getvalue()
    rows = max(1, PIECE_BYTES // array[:1].nbytes)
    for first in range(0, len(array), rows):
        yield array[first : first + rows].tobytes()


def _is_plain_array(table: Any) -> bool:
    return type(table) in (np.ndarray, np.memmap) and table.dtype.kind in "fiu"


def _write_parquet(table: Any, path: Path) -> None:
    from tailbound.tables.frames import (
        has_named_columns,
        write_data,
        write_frame,
    )  # Polars is slow to import
    from tailbound.tables.read import table_from

    if isinstance(table, Table):
        return write_data(table, path)
    if not has_named_columns(table):
        read = table_from(table)
        table = dict(zip(read.columns, read.values.T, strict=True))
    write_frame(table, path)


@contextmanager
def _named_stream(table: Any) -> Iterator[tuple[str, partial[Iterator[bytes]]]]:
    if isinstance(table, Path):
        yield table.name, partial(_file_pieces, table)
    elif _is_plain_array(table) and table.ndim and table.size:
        yield "array.npy", partial(_array_pieces, table)
    else:
        with TemporaryDirectory(prefix="tailbound-") as folder:
            path = Path(folder, "frame.parquet")
            _write_parquet(table, path)
            yield path.name, partial(_file_pieces, path)


def upload(connection: Connection, table: Any, options: ReadOptions, key: str) -> Dataset:
    with _named_stream(table) as (name, pieces):
        return connection.fetch(
            Dataset,
            "POST",
            "/v1/datasets",
            body=pieces,
            params={"name": name, **options.model_dump(exclude_none=True)},
            headers={"Content-Type": "application/octet-stream", "Idempotency-Key": key},
        )
