"""The parts of a report, and figures as text."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Section:
    title: str
    header: list[str]
    rows: list[tuple[Any, ...]]  # text stands to the left, and numbers to the right
    note: str = ""

    def numeric(self, column: int) -> bool:
        return not any(isinstance(row[column], str) for row in self.rows)


@dataclass(frozen=True)
class Report:
    title: str
    good: bool
    message: str = ""
    facts: dict[str, str] = field(default_factory=dict)
    sections: list[Section] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def number(value: float | None, digits: int = 6) -> str:
    if value is None:
        return "–"
    if isinstance(value, int) and abs(value) < 10**18:
        return f"{value:,}"
    if 10**digits - 1 < abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value + 0.0:,.{digits}g}"


def cell(value: str | float | None) -> str:
    return value if isinstance(value, str) else number(value)


def duration(seconds: float) -> str:
    for unit, length in (("years", 31_557_600), ("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{number(seconds / length, 3)} {unit}"
    return f"{number(seconds, 3)} s"


def leading(rows: list[Any], most: int | None, key: Callable[[Any], Any]) -> list[Any]:
    """The `most` rows with the greatest keys, in their own order."""
    ranked = sorted(range(len(rows)), key=lambda index: key(rows[index]), reverse=True)
    return [rows[index] for index in sorted(ranked[:most])]


def note_on(shown: list[Any], rows: list[Any], which: str) -> str:
    return f"The {which} {len(shown)} of {len(rows):,}." if len(shown) < len(rows) else ""
