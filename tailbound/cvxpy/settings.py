"""The keywords of `problem.solve`: Tailbound's options, where to solve, and Clarabel's settings."""

import math
from typing import Any

from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from pydantic import BaseModel, NonNegativeFloat, PositiveInt, ValidationError

from tailbound.client import Client
from tailbound.problem.document import explained
from tailbound.problem.options import Options

RELATIVE_TOLERANCE = 1e-6
OPTIONS = ("relative_tolerance", "tolerance", "seed", "chains")


class Keywords(BaseModel):
    time_limit: NonNegativeFloat = math.inf
    url: str | None = None
    token: str | None = None
    workers: PositiveInt | None = None
    eager: bool = False  # also take small and wide models, which Clarabel solves sooner


class Settings:
    """A mistake in any keyword is refused, whichever solver is to run."""

    def __init__(self, keywords: dict[str, Any]) -> None:
        own = [*OPTIONS, *Keywords.model_fields]
        given = {key: value for key, value in keywords.items() if value is not None}
        self.options: dict[str, Any] = {"relative_tolerance": RELATIVE_TOLERANCE}
        self.options |= {key: given[key] for key in OPTIONS if key in given}
        self.clarabel = {key: value for key, value in given.items() if key not in own}
        try:
            self.run, self.checked = Keywords(**given), Options(**self.options)
            CLARABEL.parse_solver_opts(False, self.clarabel)
        except ValidationError as error:
            raise explained(error) from None
        except TypeError as error:
            raise TypeError(f"{error} Tailbound's own keywords are {', '.join(own)}.") from None
        if self.run.url is not None:
            Client(self.run.url, self.run.token).close()
