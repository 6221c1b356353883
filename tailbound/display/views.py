"""What the web page is sent, so that it shows what a report does."""

from pydantic import BaseModel, Field

from tailbound.display.arrays import Drawn, Path, arrays_of, paths_of
from tailbound.display.noise import without_noise
from tailbound.display.records import beside_holdout
from tailbound.display.report import holdout_notes
from tailbound.frontier import Frontier
from tailbound.results import Estimate, Result

Figure = float | None


class ResultView(BaseModel):
    result: Result
    arrays: list[Drawn]
    held_out: list[tuple[str, str, Figure, Figure, Figure]] = Field(
        description="Rows of a figure, its state, its fitted and held-out values, and its error"
    )
    held_out_notes: list[str]


class SweepView(BaseModel):
    paths: list[Path]
    held_out: list[tuple[float, Estimate]] = Field(description="The objective at each point")


def view_of(answer: Result | Frontier) -> str:
    """As JSON."""
    answer = without_noise(answer)
    if isinstance(answer, Frontier):
        results = [(point.value, point.result) for point in answer.points if point.result]
        held = [(value, result.holdout.objective) for value, result in results if result.holdout]
        held.sort(key=lambda pair: pair[0])
        return SweepView(paths=paths_of(answer), held_out=held).model_dump_json()
    return ResultView(
        result=answer,
        arrays=arrays_of(answer),
        held_out=beside_holdout(answer, answer.holdout).rows if answer.holdout else [],
        held_out_notes=holdout_notes(answer),
    ).model_dump_json()
