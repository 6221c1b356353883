"""Read a Parquet file in slices."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

import polars as pl

from tailbound.budget import afford
from tailbound.limits import Limits
from tailbound.tables.blocks import Block
from tailbound.tables.cells import long_text_bytes
from tailbound.tables.frames import (
    A_LABEL,
    AS_DATA,
    SLICE_CELLS,
    as_labels,
    data_table,
    indexed,
    is_temporal,
    read_blocks,
    uniform_frame,
)
from tailbound.tables.options import ReadOptions
from tailbound.tables.table import Table, check_size, refusal

MOST_SLICES, LEAST_CELLS = 16, 2**22  # since each slice may unpack the same pages again
FIRST_ROWS, SURVEY_GROWTH = 64, 8  # of the slices in which text is measured
SURVEY_BYTES = 2**27  # that such a slice is expected to cost, at most


def read_parquet(path: Path, options: ReadOptions, limits: Limits) -> Table:
    try:
        with path.open("rb") as file:
            metadata = pl.read_parquet_metadata(file)
        scan = pl.scan_parquet(path.resolve(), glob=False, hive_partitioning=False)
        return _read(scan, metadata, options, limits)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise refusal("The Parquet file is damaged or cut short. Save or send it again.") from None


def _read(
    scan: pl.LazyFrame, metadata: Mapping[str, str], options: ReadOptions, limits: Limits
) -> Table:
    file = _File(scan)
    levels = set(_pandas_index(metadata)) - set(options.include or ())
    names = [name for name in file.types if name not in levels]
    check_size(file.rows, len(names), limits)
    afford(8 * file.rows * max(len(file.types) - 2 * len(names), 0))  # an index of many levels
    file.measure_text()
    whole = [name for name in file.types if name in levels or is_temporal(file.blank(name))]
    kept = file.columns(list(file.types) if AS_DATA in metadata else whole, 0, file.rows)
    index = {name: partial(as_labels, kept[name]) for name in kept if name in levels}
    if AS_DATA in metadata:
        columns = [kept[name] for name in names]
        return data_table(names, columns, index, {"1": 1, "2": 2}.get(metadata[AS_DATA]))
    samples = [kept[name] if name in kept else file.blank(name) for name in names]
    blocks = partial(file.blocks, names)
    return indexed(
        read_blocks(names, samples, file.rows, blocks, "parquet", options, limits), index
    )


class _File:
    def __init__(self, scan: pl.LazyFrame) -> None:
        self._scan, self.types = scan, scan.collect_schema()
        self.rows: int = scan.select(pl.len()).collect().item()

    def blank(self, name: str) -> pl.Series:
        """The column with no rows."""
        return pl.Series(dtype=pl.String if self.types[name].is_nested() else self.types[name])

    def columns(self, names: list[str], start: int, count: int) -> dict[str, pl.Series]:
        """A list or a record may be of any size, and is no number, so it is never unpacked."""
        count = min(count, self.rows - start)
        places = {name: at for at, name in enumerate(self.types)}  # a name may look like a pattern
        flat = [places[name] for name in names if not self.types[name].is_nested()]
        read = self._scan.select(pl.nth(flat)).slice(start, count).collect() if flat else ()
        found = {column.name: column for column in read}
        label = pl.repeat(A_LABEL, count * (len(flat) < len(names)), dtype=pl.String, eager=True)
        return {name: found.get(name, label) for name in names}

    def measure_text(self) -> None:
        """A text that repeats is stored once, so only its cells tell what it will cost."""
        kinds = (pl.String, pl.Binary, pl.Categorical, pl.Enum)
        names = [name for name, dtype in self.types.items() if dtype in kinds]
        start, count, total = 0, FIRST_ROWS, 0
        while names and start < self.rows:
            cost = sum(map(long_text_bytes, self.columns(names, start, count).values()))
            afford(total := total + cost)
            start += count
            most = min(SURVEY_BYTES * count // (cost + 1), self._step(len(names)))
            count = max(min(SURVEY_GROWTH * count, most), 1)

    def blocks(self, names: list[str]) -> Iterator[Block]:
        step, height = self._step(len(names)), max(1, SLICE_CELLS // len(names))
        for start in range(0, self.rows, step):
            columns = self.columns(names, start, step).values()
            for at in range(0, min(step, self.rows - start), height):
                frame = uniform_frame(cells[at : at + height] for cells in columns)
                yield Block.of_frame(frame, start + at + 1)

    def _step(self, width: int) -> int:
        return max(LEAST_CELLS // width, self.rows // MOST_SLICES + 1)


def _pandas_index(metadata: Mapping[str, str]) -> list[str]:
    with suppress(KeyError, ValueError, TypeError, RecursionError):
        columns = json.loads(metadata["pandas"])["index_columns"]
        return [name for name in columns if isinstance(name, str)]
    return []
