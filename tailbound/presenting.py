"""What the models ask of whoever shows them, so that they need not import `tailbound.display`.

The package's root installs the presenter. Python runs the root before any module under it, so one
is in place however a model was imported or unpickled.
"""

import os
from typing import Any, Protocol


class Presenter(Protocol):
    """`answer` is a result, an evaluation, a plan or a frontier."""

    def text(self, answer: object) -> str: ...

    def html(self, answer: object) -> str: ...

    def figure(self, answer: object) -> Any: ...

    def frame(self, answer: object, part: str | None = None) -> Any:
        """`part` chooses among the tables of a result or an evaluation."""

    def save(self, answer: Any, path: str | os.PathLike[str]) -> None: ...


_installed: Presenter


def install(chosen: Presenter) -> None:
    global _installed
    _installed = chosen


def presenter() -> Presenter:
    return _installed
