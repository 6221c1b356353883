"""The time file: which rows and columns belong to the second stage."""

from dataclasses import dataclass

from tailbound.errors import shorten
from tailbound.smps.core import Core
from tailbound.smps.lines import File, Malformed, Names, Section


@dataclass(frozen=True)
class Periods:
    later_rows: list[bool]
    later_columns: list[bool]


def read_periods(file: File, core: Core) -> Periods:
    sections = {
        each.name: each
        for each in file.sections(("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS"), {})
    }
    if (periods := sections.get("PERIODS")) is None:
        raise file.fault(1, "the time file needs a section PERIODS")
    if (count := len(periods.lines)) > 2:
        message = f"there are {count} periods, but more than two stages are not supported"
        raise file.fault(periods.lines[2][0], f"{message}: Tailbound solves two-stage problems")
    if count < 2:
        raise file.fault(periods.line, f"PERIODS must list two stages, not {count}")
    if "COLUMNS" in sections:
        names = [fields[0].upper() for _, fields in periods.lines if fields]
        rows = sections.get("ROWS", Section(periods.line, "ROWS", [], []))
        found = Periods(
            _listed(file, rows, core.rows, names),
            _listed(file, sections["COLUMNS"], core.columns, names),
        )
    else:
        found = _in_order(file, periods, core)
    if all(found.later_columns) or not any(found.later_columns):
        raise file.fault(periods.lines[1][0], "each of the two stages needs a column")
    return found


def _in_order(file: File, section: Section, core: Core) -> Periods:
    """Each period starts at the column and the row that it names."""
    starts: list[tuple[int, int]] = []

    def read(line: int, fields: list[str]) -> None:
        if len(fields) not in (2, 3):
            raise Malformed("expected a period's first column, its first row and its name")
        column, row = core.columns.place(fields[0]), core.rows.place(fields[1])
        if row < 0:  # a free row stands for the next one
            places = list(core.rows.values())
            row = next((k for k in places[places.index(row) :] if k >= 0), len(core.kinds))
        starts.append((column, row))

    file.read(section, read)
    column, row = starts[1]
    return Periods(
        [k >= row for k in range(len(core.kinds))], [k >= column for k in range(len(core.columns))]
    )


def _listed(file: File, section: Section, names: Names, periods: list[str]) -> list[bool]:
    later: dict[int, bool] = {}

    def read(line: int, fields: list[str]) -> None:
        if len(fields) != 2 or fields[1].upper() not in periods:
            raise Malformed(f"expected a {names.kind}, and one of the PERIODS")
        later[names.place(fields[0])] = fields[1].upper() != periods[0]

    file.read(section, read)
    for name in (name for name, place in names.items() if place >= 0 and place not in later):
        raise file.fault(section.line, f"the {names.kind} '{shorten(name, 40)}' has no period")
    return [later[place] for place in names.values() if place >= 0]
