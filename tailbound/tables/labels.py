"""Which column labels the rows of a table."""

from collections.abc import Collection

from tailbound.tables.table import EMPTY, EXCLUDED, LABELS, Table

MOST_CANDIDATES = 20


def label_column(table: Table, named: str | None, known: Collection[str]) -> str | None:
    """The one that is `named`, or that holds the most `known` labels, or else the plainest."""
    if named is not None:
        return table.find(named)
    reasons = {
        name: reason
        for name, reason in table.report.left_out.items()
        if reason not in (EMPTY, EXCLUDED) and (name in table.texts or name in table.aside)
    }
    if not table.has_labels or len(reasons) < 2:
        return next(iter([*table.index, *reasons]), None) if table.has_labels else None

    def merit(name: str) -> tuple[int, bool, bool, bool]:
        cells = table.text(name)
        distinct = cells.unique().to_list()
        worded = not cells.str.contains(r"^\d+$").all()
        shared = sum(cell in known for cell in distinct)
        return (
            shared,
            len(distinct) == len(cells),
            worded,
            name in table.index or reasons[name] == LABELS,
        )

    return max(list(dict.fromkeys([*table.index, *reasons]))[:MOST_CANDIDATES], key=merit)
