"""Answers saved as CSV, a workbook, HTML or JSON. Text stays text in each."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tailbound.display import records
from tailbound.display.html import as_page
from tailbound.display.noise import without_noise
from tailbound.display.records import Records
from tailbound.display.report import report_of
from tailbound.errors import invalid
from tailbound.frontier import Frontier
from tailbound.results import Evaluation, Plan, Result

Answer = Result | Evaluation | Plan | Frontier
FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")
SHEET_ROWS, SHEET_COLUMNS, CELL_LETTERS = 2**20, 2**14, 32_767  # Excel's limits
WIDTHS, WIDTH_SAMPLE = (12, 60), 200  # of a column, in letters; and the rows that decide it
TITLES = {
    "variables": "Decisions",
    "constraints": "Constraints",
    "defined": "Defined",
    "recourse": "Second stage",
    "risk_terms": "Risk",
    "scenarios": "Scenarios",
}


def _inert(value: Any) -> Any:
    """A leading apostrophe makes a spreadsheet take a cell as text."""
    if isinstance(value, str) and value.lstrip().startswith(FORMULA_STARTS):
        return f"'{value}"
    return value


def _main_table(answer: Answer) -> Records:
    """A file travels without its exit code, so a result's has the status."""
    if not isinstance(answer, Result):
        return records.records_of(answer)
    table = records.decisions(answer)
    means = [
        (f"mean({name})", label, mean) for name, label, mean, _ in records.recourse(answer).rows
    ]
    rows = [(*row, answer.status) for row in table.rows + means]
    return Records(table.columns | {"status": str}, rows)


def as_csv(answer: Answer) -> str:
    table, output = _main_table(without_noise(answer)), io.StringIO()
    writer = csv.writer(output, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows(map(_inert, row) for row in [table.columns, *table.rows])
    text = output.getvalue()
    return text if text.isascii() else "\ufeff" + text  # without the mark, Excel misreads UTF-8


def _summary(answer: Answer) -> Records:
    report = report_of(answer)
    rows: list[tuple[Any, ...]] = [("Status", report.title), ("Message", report.message)]
    figures = dict(answer.objective) if isinstance(answer, Result | Evaluation) else {}
    rows += [(f"Objective {key}".replace("_", " "), value) for key, value in figures.items()]
    rows += [
        fact for fact in report.facts.items() if fact[0] not in ("Objective", "Optimum", "Gap")
    ]
    rows += [("Warning", warning) for warning in report.warnings]
    return Records({"item": str, "value": str}, [row for row in rows if row[1] not in (None, "")])


def _sheets(answer: Answer) -> Iterator[tuple[str, Records]]:
    yield "Summary", _summary(answer)
    if isinstance(answer, Result | Evaluation):
        for part in records.parts_of(answer):
            table = records.records_of(answer, part)
            numbered = part == "constraints" and isinstance(answer, Result)
            yield TITLES[part], records.by_label(table) if numbered else table
    else:
        yield "Points" if isinstance(answer, Frontier) else "Bounds", records.records_of(answer)
    if isinstance(answer, Frontier):
        for part in records.RESULT_PARTS:
            yield TITLES[part], records.stacked(answer, part)
    if isinstance(answer, Result) and answer.holdout:
        yield "Held out", records.beside_holdout(answer, answer.holdout)
        yield "Held-out scenarios", records.records_of(answer.holdout)


def as_workbook(answer: Answer) -> bytes:
    from xlsxwriter import Workbook

    output = io.BytesIO()
    with Workbook(output, {"in_memory": True, "use_zip64": True}) as book:
        bold = book.add_format({"bold": True})
        for title, table in _sheets(without_noise(answer)):
            for number, first in enumerate(range(0, len(table.rows), SHEET_ROWS - 1), 1):
                sheet = book.add_worksheet(title if number == 1 else f"{title} {number}")
                _fill(sheet, list(table.columns), table.rows[first : first + SHEET_ROWS - 1], bold)
    return output.getvalue()


def _fill(sheet: Any, header: list[str], rows: list[tuple[Any, ...]], bold: Any) -> None:
    """Each cell is written by its type, so that no text can become a formula or a link."""
    if len(header) > SHEET_COLUMNS:
        header = [*header[: SHEET_COLUMNS - 1], "The other columns are in the CSV file."]
        rows = [row[: SHEET_COLUMNS - 1] for row in rows]
    for at, row in enumerate([header, *rows]):
        for column, value in enumerate(row):
            if isinstance(value, str):
                sheet.write_string(at, column, _plain(value), None if at else bold)
            elif value is not None:
                sheet.write_number(at, column, value)
    for column, cells in enumerate(zip(header, *rows[:WIDTH_SAMPLE], strict=False)):
        longest = max(len(cell) + 2 for cell in cells if isinstance(cell, str))
        sheet.set_column(column, column, min(max(longest, WIDTHS[0]), WIDTHS[1]))
    sheet.freeze_panes(1, 0)


def _plain(text: str) -> str:
    """XlsxWriter takes text in these tags for its own XML, and does not escape it."""
    text = text[: CELL_LETTERS - 1]
    return f"{text} " if text.startswith("<r>") and text.endswith("</r>") else text


def content_of(answer: Answer, suffix: str, title: str) -> bytes:
    match suffix.lower():
        case ".csv":
            return as_csv(answer).encode()
        case ".xlsx":
            return as_workbook(answer)
        case ".html":
            return as_page(answer, title).encode()
        case ".json":
            return answer.model_dump_json(indent=2).encode()
    raise invalid("path", "The file's name must end in .csv, .xlsx, .html or .json.")


def save(answer: Answer, path: Path, title: str) -> None:
    path.write_bytes(content_of(answer, path.suffix, title))
