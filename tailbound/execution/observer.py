"""How a run talks to whoever started it."""

from tailbound.results import HistoryPoint, Progress


class Observer:
    """Override what you need. An exception raised here ends the run and reaches its caller."""

    wants_checkpoints = False
    wants_progress = True  # and history

    def cancelled(self) -> bool:
        """Asked very often. True ends the run with the best point so far."""
        return False

    def progress(self, progress: Progress) -> None:
        """Called after each step, which may be many times a second."""

    def history(self, point: HistoryPoint) -> None:
        """Called once for each round."""

    def checkpoint(self, state: bytes) -> None:
        """Called about once a second with all that `run` needs in order to resume."""
