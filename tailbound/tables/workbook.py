"""Read one sheet of an .xlsx workbook."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import fastexcel
import numpy as np
import polars as pl

from tailbound.arrays import AnyArray
from tailbound.budget import afford
from tailbound.errors import suggestion
from tailbound.limits import Limits
from tailbound.tables.blocks import Block, Gathered
from tailbound.tables.cells import SHORT_TEXT, TEXT_COPIES, Kind, choose_decimal, text_cost
from tailbound.tables.footer import TAIL_ROWS, last_row
from tailbound.tables.layout import HEAD_CELLS, HEAD_ROWS, Row, find_layout, look_at
from tailbound.tables.options import ReadOptions
from tailbound.tables.roles import finish_sheet
from tailbound.tables.sections import Section, find_sections, read_one
from tailbound.tables.table import Table, listing, quoted, refusal, too_large
from tailbound.tables.unpack import DAMAGED, member_pieces

BYTES_PER_CELL = 100  # of a loaded sheet, whether the cell is empty or not
SPARSE_CELLS = 2_000_000
CELL = re.compile(
    rb"<(?:\w+:)?c\s[^<>]{0,200}?\br=[\"']([A-Za-z]{1,9})(\d{1,12})[\"'][^<>]{0,200}(?<!/)>"
)
STRING_COUNT = re.compile(rb"uniqueCount\s*=\s*[\"']([^\"']*)")
ERROR = re.compile(rb"\st=[\"']e[\"']")
SHARED_TEXTS = "xl/sharedstrings.xml"
SHARED_TEXT = re.compile(rb"<(?:\w+:)?si\b")
SHARED_CELL = re.compile(rb"\st=[\"']s[\"'](?:[^<>]{0,200}>\s*<(?:\w+:)?v>(\d{1,9})<)?")
CELL_END = re.compile(rb"</(?:\w+:)?c>")
MARKUP_BYTES = 256  # of a cell; what a sheet has beyond that counts as text


def _whole_tags(path: Path, member: str) -> Iterator[bytes]:
    """A member's content, in pieces that split no tag."""
    held = b""
    for piece in member_pieces(path, member):
        text = held + piece
        cut = max(text.rfind(b"<"), len(text) - 500)
        held = text[cut:]
        yield text[:cut]
    yield held


def _measure_text(path: Path, members: list[str]) -> None:
    """A text that repeats is stored once, but is loaded for each of its cells."""
    shared = [member for member in members if member.lower() == SHARED_TEXTS]
    lengths = np.concatenate([*(_text_lengths(path, member) for member in shared), [0]])
    lengths[-1] = lengths.max()  # for a cell whose text cannot be told
    afford(total := text_cost(lengths))
    for member in (member for member in members if member not in shared):
        size, cells = 0, 0
        for text in _whole_tags(path, member):
            size, cells = size + len(text), cells + len(CELL_END.findall(text))
            if lengths[-1] > SHORT_TEXT:
                places = [int(place or -1) for place in SHARED_CELL.findall(text)]
                total += text_cost(lengths[np.array(places, int).clip(max=len(lengths) - 1)])
                afford(total)
        afford(total := total + TEXT_COPIES * max(size - MARKUP_BYTES * cells, 0) * (cells > 0))


def _text_lengths(path: Path, member: str) -> AnyArray:
    """Of the shared texts, with their markup."""
    starts, size = [], 0
    for text in _whole_tags(path, member):
        starts.append(size + np.array([each.start() for each in SHARED_TEXT.finditer(text)], int))
        afford(size := size + len(text))
    return np.diff(np.concatenate([*starts, [size]]))


def _survey(path: Path, member: str, limits: Limits) -> set[int]:
    """The rows with error values. Refuses a sheet whose rectangle would not fit in memory."""
    height, cells, letters, errors = 0, 0, set(), set()
    for text in _whole_tags(path, member):
        if any(len(count) > 8 for count in STRING_COUNT.findall(text)):
            raise refusal(DAMAGED)  # the loader reserves room for as many as the file claims
        found = CELL.findall(text)
        cells += len(found)
        letters |= {column.upper() for column, _ in found}
        height = max([height, *map(int, {row for _, row in found})])
        if ERROR.search(text):
            errors |= {int(cell[2]) for cell in CELL.finditer(text) if ERROR.search(cell[0])}
    last = max(letters, key=lambda column: (len(column), column), default=b"")
    area = height * sum((letter - 64) * 26**at for at, letter in enumerate(reversed(last)))
    if area > max(SPARSE_CELLS, 20 * cells):
        raise refusal(
            f"A sheet reaches to column {last.decode()} and row {height:,} but is nearly empty. "
            "Delete the stray cells, or save the table as CSV."
        )
    if area * BYTES_PER_CELL > limits.unpacked_bytes:
        raise too_large(limits)
    return errors


@dataclass
class _Sheet:
    """A sheet's cells from row 1 on, as text and, where they are stored as such, as numbers."""

    texts: pl.DataFrame
    numbers: pl.DataFrame

    @classmethod
    def load(cls, book: fastexcel.ExcelReader, name: str) -> "_Sheet":
        # Loading as text rounds numbers, and loading as float also reads "1.234" and TRUE.
        texts, floats, flags = (
            book.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype).to_polars()
            for dtype in ("string", "float", "boolean")
        )
        numbers = [
            number.set(flag.is_null() | text.is_in(["true", "false"]).fill_null(True), None)
            for text, number, flag in zip(texts, floats, flags, strict=True)
        ]
        return cls(texts, pl.DataFrame(numbers))

    def rows(self, start: int, stop: int) -> list[Row]:
        pairs = zip(self.texts[start:stop].rows(), self.numbers[start:stop].rows(), strict=True)
        return [
            Row(at, [_spelt(*cell) for cell in zip(*pair, strict=True)])
            for at, pair in enumerate(pairs, start + 1)
        ]

    def sections(self) -> list[Section]:
        if self.texts.is_empty():
            return []
        lines = self.texts.select(pl.concat_str(pl.all().fill_null(""), separator="\t"))
        return find_sections([lines.to_series()], "\t")

    def block(self, first_row: int, last: int, errors: set[int]) -> Block:
        part = slice(first_row - 1, max(last, first_row - 1))
        values = np.require(self.numbers[part].to_numpy(order="c"), float, ["C", "W"])
        places = np.flatnonzero(np.isnan(values))
        rows, columns = np.divmod(places, values.shape[1])
        texts = pl.concat(self.texts[part].get_columns()).gather(columns * len(values) + rows)
        lost = np.isin(rows + first_row, list(errors)) & texts.is_null().to_numpy()
        in_use = ~np.isnan(values).all(axis=0)
        texts = texts.set(pl.Series(lost & in_use[columns]), "#N/A")
        return Block(np.arange(first_row, first_row + len(values)), values, places, texts)


def _spelt(text: str | None, number: float | None) -> str:
    if number is None:
        return (text or "").removesuffix(" 00:00:00")
    return str(int(number)) if number.is_integer() and abs(number) < 1e16 else repr(number)


def _choose(book: fastexcel.ExcelReader, wanted: str | None) -> str:
    names = book.sheet_names
    if wanted is not None:
        if wanted not in names:
            near = suggestion(wanted, names) or f" The sheets are {listing(names)}."
            raise refusal(f"There is no sheet {quoted(wanted)}.{near}")
        return wanted
    if not names:
        raise refusal("The workbook is empty: it has no sheets.")
    tables = [name for name in names if len(names) == 1 or _holds_a_table(book, name)]
    if len(tables) > 1:
        raise refusal(
            f"Several sheets hold numbers: {listing(tables)}. Choose one with sheet=NAME."
        )
    return (tables or names)[0]


def _holds_a_table(book: fastexcel.ExcelReader, name: str) -> bool:
    sheet = book.load_sheet(name, header_row=None, dtypes="string")
    rows = [Row(0, [cell or "" for cell in row]) for row in sheet.to_polars()[:100, :100].rows()]
    numbers = sum(row.kinds.count(Kind.NUMBER) for row in look_at(rows))
    return sheet.visible == "visible" and numbers > 1


def _member_of(path: Path, position: int) -> str:
    """The archive's file for the sheet at this position."""
    book, links = (
        b"".join(member_pieces(path, name)).decode(errors="replace")
        for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    )
    ids = re.findall(r"<(?:\w+:)?sheet\s[^<>]*?:id=[\"']([^\"'<>]*)", book)
    for link in re.findall(r"<(?:\w+:)?Relationship\s[^<>]*>", links):
        fields: dict[str, str] = dict(re.findall(r"\s(Id|Target)=[\"']([^\"']*)", link))
        if [fields.get("Id")] == ids[position : position + 1]:
            return "xl/" + fields.get("Target", "").removeprefix("/").removeprefix("xl/")
    return ""


def read_workbook(path: Path, members: list[str], options: ReadOptions, limits: Limits) -> Table:
    errors = {member: _survey(path, member, limits) for member in members}
    _measure_text(path, members)
    try:
        book = fastexcel.read_excel(path.read_bytes())
        name = _choose(book, options.sheet)
        sheet = _Sheet.load(book, name)
    except BaseException as error:
        if isinstance(error, fastexcel.FastExcelError) or type(error).__name__ == "PanicException":
            raise refusal(DAMAGED) from None  # a panic in Rust has no class to import
        raise
    error_rows = errors.get(_member_of(path, book.sheet_names.index(name)), set())

    def read(options: ReadOptions, last: int | None) -> Table:
        part = _Sheet(sheet.texts[:last], sheet.numbers[:last])
        return _read(part, error_rows, options.model_copy(update={"sheet": name}), limits)

    return read_one(read, sheet.sections, options)


def _read(sheet: _Sheet, error_rows: set[int], options: ReadOptions, limits: Limits) -> Table:
    height, width = sheet.texts.shape
    start = options.skip_rows or 0
    head_rows = min(HEAD_ROWS, max(20, HEAD_CELLS // max(width, 1)))
    layout = find_layout(sheet.rows(start, start + head_rows), options)
    names = layout.names + [""] * (width - len(layout.names))
    tail = sheet.rows(max(height - TAIL_ROWS - 2 * (options.skip_footer or 0), 0), height)
    for row in tail:
        if row.number in error_rows and not any(row.cells):
            row.cells[0] = "#N/A"
    block = sheet.block(layout.first_row, last_row(tail, layout, options.skip_footer), error_rows)
    decimal, warnings = (
        (options.decimal, [])
        if options.decimal
        else choose_decimal([block.texts.drop_nulls()], None)
    )
    gathered = Gathered(width, decimal, limits, skip_blank_rows=width > 1)
    gathered.add(block)
    skip_rows = layout.top_row - 1 if options.skip_rows is None else options.skip_rows
    found = {"header": layout.header, "skip_rows": skip_rows, "decimal": decimal}
    return finish_sheet(
        gathered, names, "xlsx", options.model_copy(update=found), layout.warnings + warnings
    )
