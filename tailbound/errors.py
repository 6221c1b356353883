"""Every error that Tailbound raises on purpose."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches


class TailboundError(Exception):
    """The root of the tree. Its text is safe to show to the user."""


@dataclass(frozen=True)
class Fault:
    """One mistake in the input. `path` is dotted, as in `subject_to.risk`."""

    path: str
    message: str
    line: int | None = None

    def __str__(self) -> str:
        return f"{self.path}: {self.message}" if self.path else self.message


class InvalidInput(TailboundError):
    """A problem, table or option is refused."""

    def __init__(self, *errors: Fault) -> None:
        super().__init__(*errors)
        self.errors = list(errors)

    def __str__(self) -> str:
        return "; ".join(map(str, self.errors))


class SolveFailed(TailboundError):
    """A run ended without an answer."""


class NumericalError(SolveFailed):
    """An expression overflowed or became NaN."""


def invalid(path: str, message: str) -> InvalidInput:
    return InvalidInput(Fault(path, message))


def shorten(text: str, length: int = 120) -> str:
    """User text cut to a length that suits a message."""
    return text if len(text) <= length else text[: length - 1] + "…"


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word, or nothing."""
    folded = {name.casefold(): name for name in known}
    close = get_close_matches(word[:200].casefold(), folded, n=1)
    return f" Did you mean '{shorten(folded[close[0]])}'?" if close else ""
