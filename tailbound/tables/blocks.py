"""Gather a table from blocks of rows, whatever format they come from."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from tailbound.arrays import AnyArray, Array, Indices, Mask
from tailbound.budget import spend
from tailbound.errors import shorten
from tailbound.limits import Limits
from tailbound.tables.cells import Kind, long_text_bytes, parse_cells, spelt_numbers, strings
from tailbound.tables.footer import TOTAL
from tailbound.tables.table import Texts, check_size, row_slices


@dataclass
class Block:
    """Rows in which some cells are numbers already and the others are text."""

    rows: Indices  # their numbers in the file
    values: Array  # rows × columns; overwritten where there is text
    places: Indices  # of the text cells in `values.flat`
    texts: pl.Series

    @classmethod
    def of_texts(cls, rows: list[int], cells: Iterable[str], width: int) -> "Block":
        texts = strings(cells)
        values = np.empty((len(rows), width))
        return cls(np.array(rows, dtype=np.intp), values, np.arange(len(texts)), texts)

    @classmethod
    def of_numbers(cls, columns: list[AnyArray], first_row: int) -> "Block":
        values = np.ascontiguousarray(np.stack(columns, axis=1), dtype=float)
        rows = np.arange(first_row, first_row + len(values))
        return cls(rows, values, np.empty(0, dtype=np.intp), strings(()))

    @classmethod
    def of_frame(cls, frame: pl.DataFrame, first_row: int) -> "Block":
        """From columns that are all Float64 or String."""
        height, width = frame.shape
        worded = [at for at, dtype in enumerate(frame.dtypes) if dtype == pl.String]
        columns = frame.get_columns()
        parts = [np.arange(at, height * width, width) for at in worded]
        gaps = [
            column.is_null().arg_true().to_numpy().astype(np.intp) * width + at
            for at, column in enumerate(columns)
            if column.dtype != pl.String and column.has_nulls()
        ]
        blanks = pl.repeat("", sum(map(len, gaps)), dtype=pl.String, eager=True)
        texts = pl.concat([*(columns[at] for at in worded), blanks], rechunk=True)
        places = np.concatenate([*parts, *gaps, np.empty(0, dtype=np.intp)])
        blanked = frame.with_columns(pl.lit(0.0).alias(columns[at].name) for at in worded)
        values = np.require(blanked.to_numpy(order="c"), float, ["C", "W"])
        return cls(np.arange(first_row, first_row + height), values, places, texts)


@dataclass
class _Words:
    """The text cells of one block that stand in columns of words, sorted by column."""

    columns: Indices
    rows: Indices  # among all that were gathered
    texts: pl.Series


def _text_column(words: list[_Words], at: int, height: int, numbers: Array | None) -> pl.Series:
    cells = spelt_numbers(np.full(height, np.nan) if numbers is None else numbers)
    spans = [(part, slice(*part.columns.searchsorted([at, at + 1]))) for part in words]
    rows = np.concatenate([part.rows[span] for part, span in spans])
    return cells.scatter(rows, pl.concat([part.texts[span] for part, span in spans]))


class Gathered:
    """Every cell's number, and for each column a tally of what else it holds."""

    def __init__(
        self, width: int, decimal: str, limits: Limits, *, skip_blank_rows: bool, rows: int = 0
    ) -> None:
        """If the number of `rows` is known, blocks go straight into one matrix."""
        check_size(0, width, limits)
        self.width, self.decimal, self.limits = width, decimal, limits
        self.skip_blank_rows = skip_blank_rows
        self.height = 0
        self.counts = np.zeros((len(Kind), width), dtype=np.int64)
        self.first_bad: dict[int, tuple[int, str]] = {}  # by column: row and text
        self.first_word: dict[int, tuple[int, str]] = {}
        self.total_row: tuple[int, str] | None = None
        self._whole = np.empty((rows, width)) if rows else None
        self.parts: list[Array] = []
        self._rows: list[Indices | range] = []
        self._words: list[_Words] = []

    def add(self, block: Block) -> None:
        spend(long_text_bytes(block.texts))
        numbers, kinds = parse_cells(block.texts, self.decimal)
        block.values.ravel()[block.places] = numbers
        grid = np.where(np.isfinite(block.values), np.int8(Kind.NUMBER), np.int8(Kind.MISSING))
        grid.ravel()[block.places] = kinds
        kept = np.asarray(grid.any(axis=1)) | (not self.skip_blank_rows)
        self.height += int(kept.sum())
        check_size(self.height, self.width, self.limits)
        self._tally(block, grid, kept)
        self._keep_words(block, kept)
        self._look_for_total(block, np.flatnonzero(kinds == Kind.WORD))
        values = block.values if kept.all() else block.values[kept]
        if self._whole is None:
            self.parts.append(values)
        else:
            self._whole[self.height - len(values) : self.height] = values
            self.parts = [self._whole[: self.height]]
        if len(rows := block.rows[kept]):
            unbroken = rows[-1] - rows[0] + 1 == len(rows)
            self._rows.append(range(rows[0], rows[-1] + 1) if unbroken else rows)

    def _tally(self, block: Block, grid: AnyArray, kept: Mask) -> None:
        mixed = np.flatnonzero((grid != Kind.NUMBER).any(axis=0))
        self.counts[Kind.NUMBER] += kept.sum()
        self.counts[Kind.NUMBER, mixed] -= kept.sum()
        part = np.where(kept[:, None], grid[:, mixed], -1)
        for kind in Kind:
            self.counts[kind, mixed] += (part == kind).sum(axis=0)
        bad = (part != Kind.NUMBER) & kept[:, None]
        for firsts, mask in ((self.first_bad, bad), (self.first_word, part == Kind.WORD)):
            new = [at for at in np.flatnonzero(mask.any(axis=0)) if mixed[at] not in firsts]
            if new:
                firsts |= _cells(block, mask[:, new].argmax(axis=0), mixed[new])

    def _keep_words(self, block: Block, kept: Mask) -> None:
        worded = self.counts[Kind.DATE :].sum(axis=0) > 0
        if worded.any():
            chosen = np.flatnonzero(worded[block.places % self.width])
            chosen = chosen[kept[block.places[chosen] // self.width]]
            chosen = chosen[np.argsort(block.places[chosen] % self.width, kind="stable")]
            rows, columns = np.divmod(block.places[chosen], self.width)
            places = self.height - int(kept.sum()) + np.cumsum(kept) - 1
            self._words.append(_Words(columns, places[rows], block.texts.gather(chosen)))

    def texts(self, columns: dict[str, int]) -> Texts:
        """These columns of words, by name."""
        numbers = self.counts[Kind.NUMBER]
        return {
            name: partial(
                _text_column, self._words, at, self.height, self.column(at) if numbers[at] else None
            )
            for name, at in columns.items()
        }

    def _look_for_total(self, block: Block, words: Indices) -> None:
        if self.total_row is None and len(words):
            found = words[block.texts.gather(words).str.contains(TOTAL).to_numpy()]
            if len(found):
                row = block.rows[block.places[found[0]] // self.width]
                self.total_row = int(row), block.texts[int(found[0])].strip()

    def row_numbers(self) -> Indices | None:
        """None for 1, 2, …"""
        if self._rows[-1][-1] == self.height:
            return None
        parts = (np.arange(p.start, p.stop) if isinstance(p, range) else p for p in self._rows)
        return np.concatenate(list(parts))

    def column(self, at: int) -> Array:
        return np.concatenate([part[:, at] for part in self.parts])

    def take(self, columns: list[int]) -> Array:
        """These columns as one matrix. Each block is freed once it is copied."""
        shape, start = (self.height, len(columns)), 0
        if not columns:
            return np.empty(shape)
        if self._whole is not None and len(columns) == self.width:
            return self.parts[0]
        if self._whole is not None and 2 * len(columns) > self.width:  # closed up in place
            values = self._whole.reshape(-1)[: math.prod(shape)].reshape(shape)
            self.parts = [self._whole[rows] for rows in row_slices(self.height, self.width)]
        else:
            values = np.empty(shape)
        together = columns[-1] - columns[0] + 1 == len(columns)
        chosen = slice(columns[0], columns[-1] + 1) if together else columns
        self.parts.reverse()
        while self.parts:
            part = self.parts.pop()
            values[start : start + len(part)] = part[:, chosen]
            start += len(part)
        return values


def _cells(block: Block, rows: Indices, columns: Indices) -> Iterator[tuple[int, tuple[int, str]]]:
    text_at = np.full(block.values.shape, -1, dtype=np.int32)
    text_at.ravel()[block.places] = np.arange(len(block.places))
    for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
        at = int(text_at[row, column])
        text = block.texts[at] if at >= 0 else str(block.values[row, column]).replace("nan", "NaN")
        yield column, (int(block.rows[row]), shorten((text or "").strip(), 60))
