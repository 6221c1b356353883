"""Headers of several rows, and the row of units or dashes below a header."""

import re
from collections.abc import Sequence
from itertools import accumulate

from tailbound.tables.cells import CODES

UNIT = re.compile(rf"[(\[][^\d]*[)\]]|[-–—%$€£]|([kMG]?Wh?|kg|t|m|km|°C|units|{CODES})(/\w+)?")
RULE = re.compile(r":?-{2,}:?|:-:?|-:")  # Markdown's line below a header
UNITS_LABEL = re.compile(r"(?i)units?|einheit(en)?|unités?")
LONGEST_UNIT = 40


def is_unit(cell: str) -> bool:
    return len(cell) < LONGEST_UNIT and UNIT.fullmatch(cell) is not None


def repeats(names: Sequence[str]) -> bool:
    filled = list(filter(None, names))
    return len(set(filled)) < len(filled)


def _or_left(left: str, cell: str) -> str:
    return cell or left


def joined(levels: list[list[str]]) -> list[str]:
    """Names from the rows of a header, top first: the lowest, and as many above as tell them apart.

    A merged cell leaves blanks to its right. A row that is the same throughout says nothing.
    """
    spread = [list(accumulate(level, _or_left)) for level in levels[:-1]]
    telling = [level for level in [*spread, levels[-1]] if len(set(level)) > 1] or levels[-1:]
    names = telling.pop()
    while telling and (repeats(names) or not all(names)):
        names = [
            f"{upper} {name}".strip() for upper, name in zip(telling.pop(), names, strict=True)
        ]
    return names
