"""The core file, which is MPS. HiGHS can read that too, but only from a path, and it neither
gives the line of a mistake nor refuses every one."""

import math
from dataclasses import dataclass, field

import numpy as np

from tailbound.arrays import Array
from tailbound.errors import shorten
from tailbound.smps.lines import File, Malformed, Names, number, pairs

OBJECTIVE, IGNORED = -1, -2  # in place of a row; the second is any other free row
RHS = -1  # in place of a column
Key = tuple[int, int]  # a row and a column

SECTIONS = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
REFUSED = dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX"), "quadratic terms")
REFUSED |= {"SOS": "integer sets", "INDICATORS": "integer indicators", "CSECTION": "cones"}
WITH_VALUE, WITHOUT_VALUE = ("UP", "LO", "FX", "UI", "LI"), ("FR", "MI", "PL", "BV")


@dataclass
class Core:
    name: str = ""
    maximises: bool = False
    rows: Names = field(default_factory=lambda: Names("row"))
    kinds: list[str] = field(default_factory=list)  # of each row: L, G or E
    columns: Names = field(default_factory=lambda: Names("column"))
    values: dict[Key, float] = field(default_factory=dict)
    lines: dict[Key, int] = field(default_factory=dict)  # where each stands
    ranges: dict[int, float] = field(default_factory=dict)
    lower: dict[int, float] = field(default_factory=dict)  # where it is not 0
    upper: dict[int, float] = field(default_factory=dict)
    integers: dict[str, int] = field(default_factory=dict)  # the line that makes each one
    sets: dict[str, str] = field(default_factory=dict)  # the name of the RHS, RANGES and BOUNDS

    def row_ends(self) -> tuple[Array, Array]:
        """Of each row, from its right-hand side."""
        kinds = np.array(self.kinds, str)
        low, high = np.where(kinds == "L", -np.inf, 0.0), np.where(kinds == "G", np.inf, 0.0)
        for row, size in self.ranges.items():
            if kinds[row] == "L" or (kinds[row] == "E" and size < 0):
                low[row] = -abs(size)
            else:
                high[row] = abs(size)
        return low, high


def read_core(file: File) -> Core:
    reader, sections = _Reader(), file.sections(SECTIONS, REFUSED)
    for section in sections:
        if section.name == "NAME":
            reader.core.name = " ".join(file.lines[section.line - 1].split()[1:])
        elif section.name in ("OBJSENSE", "OBJNAME") and section.options:
            section.lines.insert(0, (section.line, section.options))
        file.read(section, getattr(reader, section.name.lower()))
    core, end = reader.core, max((each.line for each in sections), default=1)
    if OBJECTIVE not in core.rows.values() or not core.columns:
        raise file.fault(end, "the core needs an objective row of type N, and COLUMNS")
    for name, column in core.columns.items():
        low, high = core.lower.get(column, 0.0), core.upper.get(column, math.inf)
        if low > high or math.inf in (low, -high):
            message = (
                f"the bounds of '{shorten(name, 40)}', {low:g} and {high:g}, leave it no value"
            )
            raise file.fault(reader.bounded[column], message)
    return core


class _Reader:
    """A method for the lines of each section."""

    def __init__(self) -> None:
        self.core, self.bounded = Core(), dict[int, int]()
        self._marked, self._objective, self._has_objective = False, "", False

    def name(self, line: int, fields: list[str]) -> None:
        raise Malformed("expected ROWS")

    def objsense(self, line: int, fields: list[str]) -> None:
        word = "".join(fields).upper()
        if word not in ("MAX", "MAXIMIZE", "MAXIMISE", "MIN", "MINIMIZE", "MINIMISE"):
            raise Malformed(f"expected MAX or MIN, not '{shorten(word, 40)}'")
        self.core.maximises = word.startswith("MAX")

    def objname(self, line: int, fields: list[str]) -> None:
        self._objective = " ".join(fields).upper()

    def rows(self, line: int, fields: list[str]) -> None:
        if len(fields) != 2 or (kind := fields[0].upper()) not in ("N", "L", "G", "E"):
            raise Malformed("expected a row's type, N, L, G or E, and its name")
        core, name = self.core, fields[1]
        if name in core.rows:
            raise Malformed(f"the row '{shorten(name, 40)}' is declared twice")
        if kind != "N":
            core.rows[name] = len(core.kinds)
            core.kinds.append(kind)
        elif not self._has_objective and self._objective in ("", name.upper()):
            core.rows[name], self._has_objective = OBJECTIVE, True
        else:
            core.rows[name] = IGNORED

    def columns(self, line: int, fields: list[str]) -> None:
        core = self.core
        if (
            len(fields) == 3
            and fields[1].upper().strip("'") == "MARKER"
            and fields[1] not in core.rows
        ):
            if (marker := fields[2].upper().strip("'")) not in ("INTORG", "INTEND"):
                raise Malformed("expected the integer marker 'INTORG' or 'INTEND'")
            self._marked = marker == "INTORG"
            return
        entries, name = pairs(fields[1:]), fields[0]
        if self._marked:
            core.integers.setdefault(name, line)
        column = core.columns.setdefault(name, len(core.columns))
        for row, text in entries:
            self._set(line, row, column, text)

    def _set(self, line: int, row: str, column: int, text: str) -> None:
        core, key, value = self.core, (self.core.rows.place(row), column), number(text)
        if key[0] == IGNORED:
            return
        if key in core.values:
            raise Malformed(
                f"the entry for '{shorten(row, 40)}' repeats that of line {core.lines[key]}"
            )
        core.values[key], core.lines[key] = value, line

    def _in_first_set(self, section: str, name: str) -> bool:
        """MPS may hold several right-hand sides, ranges or bounds. The first is the problem's."""
        first = self.core.sets.setdefault(section, name.casefold())
        return first == name.casefold() or not (first and name)

    def rhs(self, line: int, fields: list[str]) -> None:
        named = len(fields) % 2
        for row, text in pairs(fields[named:]):
            if self._in_first_set("RHS", fields[0] * named):
                self._set(line, row, RHS, text)

    def ranges(self, line: int, fields: list[str]) -> None:
        named = len(fields) % 2
        for name, text in pairs(fields[named:]):
            if (row := self.core.rows.place(name)) < 0:
                raise Malformed("a row of type N cannot have a range")
            if self._in_first_set("RANGES", fields[0] * named):
                self.core.ranges[row] = number(text, infinite=True)

    def bounds(self, line: int, fields: list[str]) -> None:
        core, kind = self.core, "".join(fields[:1]).upper()
        if kind == "SC":
            raise Malformed("a semi-continuous bound needs integers, which are not supported")
        valued = kind in WITH_VALUE or len(fields) == 4
        if kind not in WITH_VALUE + WITHOUT_VALUE or len(fields) - valued not in (2, 3):
            raise Malformed("expected a bound's type such as UP, its set, a column and a number")
        *own, name = fields[1 : len(fields) - valued]
        column, value = (
            core.columns.place(name),
            number(fields[-1], infinite=True) if valued else 0.0,
        )
        if not self._in_first_set("BOUNDS", "".join(own)):
            return
        self.bounded[column] = line
        if kind in ("UI", "LI", "BV"):
            core.integers.setdefault(name, line)
        if kind in ("LO", "LI", "FX", "BV"):
            core.lower[column] = value * (kind != "BV")
        if kind in ("FR", "MI") or (
            kind in ("UP", "UI") and value < 0 and column not in core.lower
        ):
            core.lower[column] = -math.inf
        if kind not in ("LO", "LI", "MI"):
            core.upper[column] = {"FR": math.inf, "PL": math.inf, "BV": 1.0}.get(kind, value)
