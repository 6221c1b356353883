"""Find the totals and notes below a table."""

import re

from tailbound.tables.cells import Kind
from tailbound.tables.layout import Layout, Row, Seen, look_at
from tailbound.tables.table import quoted

TAIL_ROWS = 40
TOTAL = (
    r"(?i)^\s*(?:\d{4} )?(?:(?:grand |sub-? ?)?totals?|sum|summe|gesamt(?:ergebnis)?|totale|totaal"
    r"|итого|合计|合計|总计)(?: \d{4}| général)?:?\s*$"
)
STATISTIC = re.compile(
    r"(?i)\s*(mean|average|avg|median|std|st\.? ?dev|standard deviation|variance|min|max|minimum"
    r"|maximum|count|mittelwert|moyenne)\.?:?\s*"
)


def last_row(tail: list[Row], layout: Layout, skip: int | None) -> int:
    """The number of the last row of data. What is skipped unasked gets a warning in `layout`."""
    rows = look_at([row for row in tail if row.number >= layout.first_row])
    end = len(rows) if skip is None else max(len(rows) - skip, 0)
    while skip is None and end > 1 and _is_footer(rows[end - 1], rows[: end - 1], layout):
        end -= 1
    if skip is None and end < len(rows):
        first, text = rows[end].number, rows[end].cells[rows[end].filled()[0]].strip()
        span = f"Row {first}" if end + 1 == len(rows) else f"Each row from {first} on"
        layout.warnings.append(
            f"{span} ({quoted(text)}) was skipped as a total or a note. "
            "If it is a scenario, set skip_footer=0."
        )
    if end:
        return rows[end - 1].number
    return (tail[0].number if tail else layout.first_row) - 1


def _is_footer(row: Seen, above: list[Seen], layout: Layout) -> bool:
    filled = row.filled()
    at, text = filled[0], row.cells[filled[0]]
    if row.kinds[at] != Kind.WORD:
        return False
    among_labels = at < len(layout.kinds) and layout.kinds[at] == Kind.WORD
    if re.match(TOTAL, text) or (STATISTIC.fullmatch(text) and not among_labels):
        return True
    if any(kind != Kind.WORD for kind in row.kinds if kind != Kind.BLANK):
        return False
    sentence = len(" ".join(row.cells).split()) > 1
    data = next((other for other in reversed(above) if Kind.NUMBER in other.kinds), above[-1])
    apart = row.number - data.number > sum(other.number >= data.number for other in above)
    if len(layout.names) == 1 or among_labels:
        return sentence and (apart or ": " in text)
    return len(filled) == 1 or apart or text.rstrip().endswith(":")
