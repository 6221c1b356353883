"""Definitions and second stages may come in any order, since JSON does not promise to keep one."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Protocol

from tailbound.errors import invalid, shorten
from tailbound.problem.expressions.syntax import names_in, normal
from tailbound.problem.labelled import Value


class Block(Protocol):
    """A second stage, which defines its name."""

    name: str
    uses: list[str]

    def value(self) -> Value: ...


def in_order_of_use(
    texts: Mapping[str, str], blocks: Sequence[Block]
) -> list[tuple[str, str | Block]]:
    """Each after those that it uses."""
    entries: dict[str, str | Block] = {normal(name): normal(text) for name, text in texts.items()}
    entries |= {normal(block.name): block for block in blocks}
    uses = {
        name: [
            n for n in (names_in(entry) if isinstance(entry, str) else entry.uses) if n in entries
        ]
        for name, entry in entries.items()
    }
    try:
        return [(name, entries[name]) for name in TopologicalSorter(uses).static_order()]
    except CycleError as error:
        cycle = error.args[1]
        message = f"is defined in terms of itself: {shorten(' → '.join(reversed(cycle)))}."
        section = "define" if isinstance(entries[cycle[0]], str) else "recourse"
        raise invalid(f"{section}.{cycle[0]}", message) from None
