"""Ctrl-C asks a run to stop at its best point. A second Ctrl-C does not wait for that."""

import signal
import threading
from typing import Self

from tailbound.frontier import Frontier
from tailbound.results import Result


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended a run. It still stops the caller's loop, and `result` keeps the work."""

    def __init__(self, result: Result | Frontier) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return "the best answer so far is in this error's `result` (sys.last_value.result)"


class CtrlC:
    """Inside the block, the first Ctrl-C only sets `pressed`. A caller's own handler is kept."""

    def __init__(self) -> None:
        self.pressed = False

    def __enter__(self) -> Self:
        if self._handled_by(signal.default_int_handler):
            signal.signal(signal.SIGINT, self._press)
        return self

    def __exit__(self, *_: object) -> None:
        if self._handled_by(self._press):
            signal.signal(signal.SIGINT, signal.default_int_handler)

    @staticmethod
    def _handled_by(handler: object) -> bool:
        on_main_thread = threading.current_thread() is threading.main_thread()
        return on_main_thread and signal.getsignal(signal.SIGINT) == handler

    def _press(self, *_: object) -> None:
        if self.pressed:
            raise KeyboardInterrupt
        self.pressed = True
