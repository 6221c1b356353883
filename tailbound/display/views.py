"""What the web page is sent, so that it shows what a report does."""

from pydantic import BaseModel, Field

from tailbound.display.arrays import Drawn, Path, arrays_of, paths_of
from tailbound.display.noise import without_noise
from tailbound.frontier import Frontier
from tailbound.results import Estimate, Result


class ResultView(BaseModel):
    result: Result
    arrays: list[Drawn]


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
    return ResultView(result=answer, arrays=arrays_of(answer)).model_dump_json()
