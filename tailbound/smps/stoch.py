"""The stoch file, as independent factors that each set some entries of the core."""

import math
from dataclasses import dataclass, field

from tailbound.errors import shorten
from tailbound.smps.core import IGNORED, RHS, WITH_VALUE, Core, Key
from tailbound.smps.lines import File, Malformed, Section, number, pairs
from tailbound.smps.periods import Periods

SECTIONS = ("STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS")
REFUSED = {
    "CHANCE": "chance constraints",
    "ICC": "integrated chance constraints",
    "SIMPLE": "penalties for simple recourse",
    "NODES": "trees of more than two stages",
    "DISTRIB": "named distributions",
}
LAWS = {
    "INDEP": ("DISCRETE", "NORMAL", "UNIFORM"),
    "BLOCKS": ("DISCRETE",),
    "SCENARIOS": ("DISCRETE",),
}
MODES = ("REPLACE", "ADD", "MULTIPLY")
MOST_CELLS = 50_000_000  # of all outcomes, with what they inherit


@dataclass
class Factor:
    name: str
    line: int
    outcomes: list[dict[Key, float]] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)
    law: dict[str, float | str] | None = None  # of its one entry, if that is not discrete
    keys: list[Key] = field(default_factory=list)


def read_stoch(file: File, core: Core, periods: Periods) -> list[Factor]:
    reader = _Reader(core, periods)
    for section in file.sections(SECTIONS, REFUSED):
        if section.name in LAWS:
            reader.begin(file, section)
        file.read(section, getattr(reader, section.name.lower(), reader.nothing))
    factors = [factor for factor in reader.factors.values() if factor.keys]
    for factor in factors:
        if factor.law is None and not any(factor.probabilities):
            raise file.fault(
                factor.line, f"every probability of '{shorten(factor.name, 40)}' is zero"
            )
        if len(factor.outcomes) * len(factor.keys) > MOST_CELLS:
            raise file.fault(factor.line, f"the outcomes hold more than {MOST_CELLS:,} values")
    keys = (key for factor in factors for key in factor.keys)
    if not any(row >= 0 or (column >= 0 and periods.later_columns[column]) for row, column in keys):
        raise file.fault(len(file.lines), "nothing in the second stage is random")
    return factors


class _Reader:
    def __init__(self, core: Core, periods: Periods) -> None:
        self.core, self.periods, self.factors = core, periods, dict[object, Factor]()
        self._law, self._mode, self._cells = "DISCRETE", "REPLACE", 0
        self._keys: dict[tuple[str, str], Key] = {}
        self._owners: dict[Key, Factor] = {}
        self._scenarios: dict[str, dict[Key, float]] = {}
        self._factor: Factor | None = None  # whose last outcome is being read

    def begin(self, file: File, section: Section) -> None:
        laws = [word for word in section.options if word not in MODES] or ["DISCRETE"]
        if len(laws) > 1 or laws[0] not in LAWS[section.name]:
            known = ", ".join(LAWS[section.name])
            message = f"{section.name} {shorten(' '.join(laws), 40)} is not supported, only {known}"
            raise file.fault(section.line, message)
        self._mode = next((word for word in section.options if word in MODES), "REPLACE")
        self._law, self._factor = laws[0], None

    def nothing(self, line: int, fields: list[str]) -> None:
        raise Malformed("expected INDEP, BLOCKS or SCENARIOS")

    def _key(self, column: str, row: str) -> Key:
        if (key := self._keys.get((column, row))) is None:
            key = self._keys[column, row] = self._looked_up(column, row)
        return key

    def _looked_up(self, column: str, row: str) -> Key:
        core, folded = self.core, column.casefold()
        named = core.sets.get("RHS")
        is_rhs = folded in (named, "rhs", "right") or (not named and folded.startswith("rhs"))
        if core.columns.find(column) is None and not is_rhs:
            if folded == core.sets.get("RANGES") or column.upper() in WITH_VALUE:
                raise Malformed("random bounds and ranges are not supported: write them as rows")
            core.columns.place(column)
        key = (
            core.rows.place(row),
            RHS if is_rhs and column not in core.columns else core.columns.place(column),
        )
        if key[0] >= 0 and not self.periods.later_rows[key[0]]:
            raise Malformed(
                f"'{shorten(row, 40)}' is a first-stage row, so nothing in it can be random"
            )
        return key

    def _own(self, factor: Factor, key: Key) -> None:
        if key[0] != IGNORED and (owner := self._owners.get(key)) is not factor:
            if owner is not None:
                raise Malformed(f"this entry already has a distribution, from line {owner.line}")
            self._owners[key] = factor
            factor.keys.append(key)

    def _changed(self, key: Key, value: float) -> float:
        if self._mode == "REPLACE":
            return value
        base = self.core.values.get(key, 0.0)
        return base + value if self._mode == "ADD" else base * value

    def indep(self, line: int, fields: list[str]) -> None:
        if (len(fields) not in (4, 5) and "".join(fields[:1]).upper() not in WITH_VALUE) or len(
            fields
        ) < 4:
            last = "its probability" if self._law == "DISCRETE" else "a second number"
            raise Malformed(f"expected a column, a row, a number, perhaps a period, and {last}")
        key, value = self._key(fields[0], fields[1]), number(fields[2])
        factor = self.factors.get(key)
        if factor is None or factor.law or self._law != "DISCRETE":
            name = fields[1] if key[1] == RHS else f"{fields[0]}_{fields[1]}"
            self._own(factor := Factor(name, line), key)
            self.factors[key] = factor
        if self._law == "DISCRETE":
            factor.outcomes.append({key: self._changed(key, value)})
            factor.probabilities.append(_probability(fields[-1]))
        else:
            self._continuous(factor, key, value, number(fields[-1]))

    def _continuous(self, factor: Factor, key: Key, first: float, second: float) -> None:
        """A normal law has its mean and variance, and a uniform one its two ends."""
        normal = self._law == "NORMAL"
        if second < (0 if normal else first):
            raise Malformed(
                "a variance cannot be negative" if normal else "the ends are in the wrong order"
            )
        ends = [
            self._changed(key, end)
            for end in (first, first + math.sqrt(second) if normal else second)
        ]
        if ends[0] == ends[1]:
            factor.outcomes, factor.probabilities = [{key: ends[0]}], [1.0]
        else:
            start, width = ends[0] if normal else min(ends), abs(ends[1] - ends[0])
            factor.law = {"distribution": self._law.lower(), "loc": start, "scale": width}

    def blocks(self, line: int, fields: list[str]) -> None:
        """A block's first outcome gives the values that a later one leaves out."""
        if not self._opens(fields, "BL", (3, 4)):
            return self._entries(fields, "BL")
        factor = self.factors.setdefault(fields[1].casefold(), Factor(fields[1], line))
        self._open(factor, factor.outcomes[0] if factor.outcomes else {}, fields[-1])

    def scenarios(self, line: int, fields: list[str]) -> None:
        """A scenario's parent gives the values that it leaves out."""
        if not self._opens(fields, "SC", (4, 5)):
            return self._entries(fields, "SC")
        name, parent = fields[1].casefold(), fields[2].casefold()
        if name in self._scenarios:
            raise Malformed(f"the scenario '{shorten(fields[1], 40)}' is declared twice")
        if parent not in self._scenarios and parent.strip("'\"") != "root":
            raise Malformed(
                f"the parent '{shorten(fields[2], 40)}' is neither ROOT nor an earlier scenario"
            )
        factor = self.factors.setdefault(None, Factor("scenario", line))
        self._scenarios[name] = self._open(factor, self._scenarios.get(parent, {}), fields[3])

    def _opens(self, fields: list[str], code: str, counts: tuple[int, int]) -> bool:
        if not fields or fields[0].upper() != code:
            return False
        if fields[0] in self.core.columns and len(fields) > 1 and fields[1] in self.core.rows:
            return False
        if len(fields) not in counts:
            needs = "the block's name, perhaps a period, and a probability"
            needs = (
                "a name, a parent, a probability and perhaps a period" if code == "SC" else needs
            )
            raise Malformed(f"expected {needs} after {code}")
        return True

    def _open(self, factor: Factor, inherited: dict[Key, float], chance: str) -> dict[Key, float]:
        self._factor, self._cells = factor, self._cells + len(inherited)
        if self._cells > MOST_CELLS:
            raise Malformed(f"the outcomes hold more than {MOST_CELLS:,} values")
        factor.probabilities.append(_probability(chance))
        factor.outcomes.append(dict(inherited))
        return factor.outcomes[-1]

    def _entries(self, fields: list[str], code: str) -> None:
        if (factor := self._factor) is None:
            raise Malformed(f"expected a line that begins with {code} first")
        if len(fields) == 4 and fields[0].upper() in WITH_VALUE:
            self._key(fields[0], fields[1])  # to refuse a random bound by name
        for row, text in (fields[1:],) if len(fields) == 3 else pairs(fields[1:]):
            if self._owners.get(key := self._key(fields[0], row)) is not factor:
                self._own(factor, key)
            factor.outcomes[-1][key] = self._changed(key, number(text))


def _probability(text: str) -> float:
    if not 0 <= (value := number(text)) <= 1:
        raise Malformed(f"a probability is between 0 and 1, not {value:g}")
    return value
