"""A job as a routine: the library's driver, with an observer that reports over the link."""

import math
import pickle
import time
from dataclasses import dataclass, field

from tailbound.driver import loop as driver
from tailbound.execution.observer import Observer
from tailbound.problem.model import Problem
from tailbound.results import HistoryPoint, Plan, Progress, Result, Status
from tailbound_workers.link import Link

REPORT_SECONDS = 0.1


@dataclass
class Report:
    """What has happened since the last report."""

    progress: Progress | None = None
    history: list[HistoryPoint] = field(default_factory=list)
    checkpoint: bytes | None = None


@dataclass(frozen=True)
class Solved:
    result: str  # as JSON, which the server stores unread
    status: Status
    objective: float | None
    plan: Plan | None
    last: Report


@dataclass(frozen=True)
class Solve:
    plan: str | None  # as JSON
    warm_start: str | None  # a result, as JSON
    checkpoint: bytes | None
    queue_seconds: float
    known: bytes  # what planning derived by `Problem.cached`, in a pickle that the server passes on

    def __call__(self, problem: Problem, link: Link) -> Solved:
        for kind, value in pickle.loads(self.known).items():
            problem.as_written.cached(kind, lambda _: value)  # noqa: B023
        start = None if self.warm_start is None else Result.model_validate_json(self.warm_start)
        plan = None if self.plan is None else Plan.model_validate_json(self.plan)
        reporter = Reporter(link)
        result = driver.run(
            problem, plan, link, reporter, warm_start=start, checkpoint=self.checkpoint
        )
        result.timing.queue = self.queue_seconds
        result.timing.total += self.queue_seconds
        content, objective = result.model_dump_json(), result.objective.value
        return Solved(content, result.status, objective, result.plan, reporter.unsent)


class Reporter(Observer):
    wants_checkpoints = True

    def __init__(self, link: Link) -> None:
        self.unsent = Report()
        self._link = link
        self._sent_at = time.monotonic()
        self._due = math.inf

    def cancelled(self) -> bool:
        if time.monotonic() > self._due:
            self._send()
        return self._link.cancelled

    def progress(self, progress: Progress) -> None:
        self.unsent.progress, self._due = progress, self._sent_at + REPORT_SECONDS

    def history(self, point: HistoryPoint) -> None:
        self.unsent.history.append(point)

    def checkpoint(self, state: bytes) -> None:
        self.unsent.checkpoint = state
        self._send()

    def _send(self) -> None:
        report, self.unsent = self.unsent, Report()
        self._sent_at, self._due = time.monotonic(), math.inf
        self._link.tell(report, confirmed=report.checkpoint is not None)
