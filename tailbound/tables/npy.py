"""Read NumPy arrays and .npy files. Nothing is ever unpickled."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tokenize import TokenError
from typing import Any, Literal

import numpy as np

from tailbound.arrays import AnyArray, Array
from tailbound.limits import Limits
from tailbound.tables.table import (
    Summary,
    Table,
    check_size,
    numbered,
    refusal,
    row_slices,
    table_of,
)

MAGIC = b"\x93NUMPY"
CHUNKS_PER_MAP = 16


def _matrix_shape(shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[int, int]:
    if dtype.kind not in "fiub":
        raise refusal(
            f"The array holds {dtype.name} values, not real numbers. Convert it with astype(float)."
        )
    if len(shape) > 2:
        raise refusal(f"The array has shape {shape[:8]}. Reshape it to one row per scenario.")
    if 0 in shape:
        raise refusal(f"The table is empty: the array has shape {shape}.")
    rows, width, *_ = *shape, 1, 1
    return rows, width


def read_array(array: AnyArray) -> Table:
    rows, width = _matrix_shape(array.shape, array.dtype)
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(float), np.nan)
    table = table_of(np.asarray(array).reshape(rows, width), numbered(width))
    return replace(table, dimensions=array.ndim)


@dataclass(frozen=True)
class NpyFile:
    path: Path
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]
    offset: int

    @classmethod
    def open(cls, path: Path, limits: Limits) -> "NpyFile":
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            try:
                old = np.lib.format.read_magic(file) == (1, 0)
                read = (
                    np.lib.format.read_array_header_1_0
                    if old
                    else np.lib.format.read_array_header_2_0
                )
                shape, fortran, dtype = read(file)
            except (ValueError, TypeError, SyntaxError, TokenError, LookupError, RecursionError):
                raise refusal("The .npy header is damaged. Save the array again.") from None
            opened = cls(path, shape, fortran, dtype, file.tell())
        if dtype.hasobject:
            raise refusal(
                "The array holds pickled Python objects, which are never loaded. "
                "Save array.astype(float) in its place."
            )
        size = opened.offset + math.prod(shape) * dtype.itemsize
        if min(shape, default=0) < 0 or not dtype.itemsize or path.stat().st_size < size:
            raise refusal("The .npy file is cut short. Save or send it again.")
        if path.stat().st_size > size:
            raise refusal("The .npy file holds more than one array. Save them joined, as one.")
        if dtype.names is None:
            check_size(*_matrix_shape(shape, dtype), limits)
        return opened

    def mapped(self) -> AnyArray:
        order: Literal["F", "C"] = "F" if self.fortran else "C"
        return np.asarray(np.memmap(self.path, self.dtype, "r", self.offset, self.shape, order))

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        """Mapping the file afresh now and then keeps its pages out of this process's memory."""
        shape = _matrix_shape(self.shape, self.dtype)
        for count, rows in enumerate(row_slices(*shape)):
            if count % CHUNKS_PER_MAP == 0:
                matrix = self.mapped().reshape(shape)
            with np.errstate(all="ignore"):
                chunk = np.ascontiguousarray(matrix[rows], dtype=float)
            yield rows, chunk

    def read(self) -> Table:
        shape = _matrix_shape(self.shape, self.dtype)
        values, summary = np.empty(shape), Summary(*shape)
        for rows, chunk in self.chunks():
            values[rows] = chunk
            summary.add(chunk)
        return self._table(summary, values)

    def store(self, target: Path) -> Table:
        """Move or convert the file to C-ordered float64 at `target`, and map that."""
        shape = _matrix_shape(self.shape, self.dtype)
        summary = Summary(*shape)
        if self._moved(target):
            for _, chunk in replace(self, path=target).chunks():
                summary.add(chunk)
        else:
            with target.open("wb") as file:
                header = {"descr": np.dtype(float).str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(file, header)
                for _, chunk in self.chunks():
                    file.write(chunk.data)
                    summary.add(chunk)
        return self._table(summary, np.load(target, mmap_mode="r"))

    def _moved(self, target: Path) -> bool:
        usable = self.dtype == float and not self.fortran and len(self.shape) == 2
        if usable and self.offset % 8 == 0 and not self.path.is_symlink():
            with suppress(OSError):  # on another file system
                os.replace(self.path, target)
                return True
        return False

    def _table(self, summary: Summary, values: Array) -> Table:
        table = summary.table(values, numbered(values.shape[1]), "npy")
        return replace(table, dimensions=len(self.shape))
