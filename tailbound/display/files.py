"""Answers saved as CSV, HTML or JSON."""

import csv
import io
from pathlib import Path
from typing import Any

from tailbound.display import records
from tailbound.display.html import as_page
from tailbound.frontier import Frontier
from tailbound.results import Plan, Result

Answer = Result | Plan | Frontier
FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def _inert(value: Any) -> Any:
    """A leading apostrophe makes a spreadsheet take a cell as text."""
    if isinstance(value, str) and value.lstrip().startswith(FORMULA_STARTS):
        return f"'{value}"
    return value


def _records(answer: Answer) -> records.Records:
    if not isinstance(answer, Result):
        return records.records_of(answer)
    table = records.decisions(answer)  # a file travels without its exit code, so it has the status
    rows = [(*row, answer.status) for row in table.rows]
    return records.Records(table.columns | {"status": str}, rows)


def as_csv(answer: Answer) -> str:
    table, output = _records(answer), io.StringIO()
    writer = csv.writer(output, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows(map(_inert, row) for row in [table.columns, *table.rows])
    text = output.getvalue()
    return text if text.isascii() else "\ufeff" + text  # without the mark, Excel misreads UTF-8


def save(answer: Answer, path: Path, title: str) -> None:
    match path.suffix.lower():
        case ".csv":
            text = as_csv(answer)
        case ".html":
            text = as_page(answer, title)
        case _:
            text = answer.model_dump_json(indent=2)
    path.write_text(text, encoding="utf-8", newline="")
