"""An evaluation as a routine."""

import time
from dataclasses import dataclass

from tailbound.errors import SolveFailed
from tailbound.evaluation.judging import Asked, evaluate
from tailbound.execution.context import Context, Interrupted
from tailbound.problem.model import Problem
from tailbound_workers.link import Link
from tailbound_workers.solving import Reporter

TOO_SLOW = "The evaluation passed options.time_limit. Raise that, or ask for fewer samples."


@dataclass(frozen=True)
class Evaluate:
    asked: Asked

    def __call__(self, problem: Problem, link: Link) -> str:
        """As JSON, which the server passes on unread."""
        deadline = time.monotonic() + problem.options.time_limit
        try:
            found = evaluate(Context(problem, link, Reporter(link), deadline), self.asked)
        except Interrupted:
            raise SolveFailed(TOO_SLOW) from None
        return found.model_dump_json()
