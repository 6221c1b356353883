"""An answer as it is shown and exported, with rounding noise such as -7e-15 as 0."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import numpy as np

from tailbound.frontier import Frontier
from tailbound.results import Constraint, EvaluatedConstraint, Evaluation, Result, SecondStage

T = TypeVar("T")
BESIDE_OWN = 1e-10  # an element this small beside the largest of its vector is noise,
BESIDE_FREE = 1e-13  # or this small, in a decision of both signs, such as unscaled coefficients,
BESIDE_ALL = 1e-13  # and so is one beside the whole answer's largest figure, or 1 if that is less
BESIDE_TOLERANCE = 1e-6  # and a violation, beside a tolerance that allows more than rounding


def _mapped(change: Callable[..., Any], figures: Any, *others: Any) -> Any:
    if not isinstance(figures, list):
        return change(figures, *others)
    columns = (each if isinstance(each, list) else [each] * len(figures) for each in others)
    return [_mapped(change, *row) for row in zip(figures, *columns, strict=True)]


def _largest(figures: Any) -> float:
    return (
        max(map(_largest, figures), default=0) if isinstance(figures, list) else abs(figures or 0)
    )


def _zeroed(figures: Any, noise: Any, share: float = 1.0) -> Any:
    def zeroed(value: float | None, noise: float | None) -> float | None:
        return 0.0 if value and noise and abs(value) <= share * noise else value

    return _mapped(zeroed, figures, noise)


def _named(arrays: Mapping[str, Any], floor: float, decisions: bool = False) -> dict[str, Any]:
    def noise(values: Any) -> float:
        largest = _largest(values)
        free = decisions and np.min(values) < -BESIDE_OWN * largest
        return max(floor, (BESIDE_FREE if free else BESIDE_OWN) * largest)

    return {name: _zeroed(values, noise(values)) for name, values in arrays.items()}


def _stage(stage: SecondStage, floor: float) -> SecondStage:
    means = {key: _named(getattr(stage, key), floor) for key in ("variables", "tail_variables")}
    return stage.model_copy(update=means)


def _constraint(result: Result, constraint: Constraint) -> Constraint:
    options, exact = result.options, result.certificate.kind == "exact"
    solved = options.get("refine") and options.get("method") == "adaptive"
    rounding = solved and not options.get("tolerance") and (exact or constraint.exceedance is None)
    share = 1.0 if rounding else BESIDE_TOLERANCE
    return constraint.model_copy(
        update={
            key: _zeroed(getattr(constraint, key), constraint.tolerance, share)
            for key in ("value", "upper")
        }
    )


def _evaluated(constraint: EvaluatedConstraint) -> EvaluatedConstraint:
    return constraint.model_copy(update={"value": _zeroed(constraint.value, constraint.tolerance)})


def without_noise(answer: T) -> T:
    if isinstance(answer, Frontier):
        points = [p.model_copy(update={"result": without_noise(p.result)}) for p in answer.points]
        return answer.model_copy(update={"points": points})
    if not isinstance(answer, Result | Evaluation):
        return answer
    variables = answer.variables if isinstance(answer, Result) else {}
    floor = BESIDE_ALL * min(1.0, _largest([answer.objective.value, *variables.values()]))
    changes: dict[str, Any] = {
        "defined": _named(answer.defined, floor),
        "recourse": {name: _stage(stage, floor) for name, stage in answer.recourse.items()},
    }
    if isinstance(answer, Result):
        changes["variables"] = _named(variables, floor, decisions=True)
        changes["constraints"] = {n: _constraint(answer, c) for n, c in answer.constraints.items()}
        changes["holdout"] = without_noise(answer.holdout)
    else:
        changes["constraints"] = {n: _evaluated(c) for n, c in answer.constraints.items()}
    return cast(T, answer.model_copy(update=changes))
