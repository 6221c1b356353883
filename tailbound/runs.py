"""Runs that this process drives, on any pool: with their files read, a progress bar and Ctrl-C."""

from collections.abc import Iterable
from contextlib import AbstractContextManager

from tailbound.display.progress import ProgressBar, of_sweep
from tailbound.driver import loop as driver
from tailbound.errors import InvalidInput, SolveFailed, invalid
from tailbound.evaluation.decisions import prepared
from tailbound.evaluation.judging import Asked, evaluate
from tailbound.execution.context import Context
from tailbound.execution.observer import Observer
from tailbound.execution.pool import Pool
from tailbound.frontier import SOLVED, Frontier, Point
from tailbound.inputs import Inputs, sweep_values
from tailbound.interrupts import CtrlC, Interrupted
from tailbound.planning.plan import admit, make_plan
from tailbound.problem.build import build_problem
from tailbound.problem.model import Problem, Trial
from tailbound.problem.spec import DataSource, ProblemSpec, RandomSpec, TableSource
from tailbound.problem.trial import build_trial
from tailbound.results import Decision, Evaluation, Plan, Progress, Result
from tailbound.tables.table import Table, under


class Loaded:
    """A problem's inputs with every file read, once."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        with inputs.origin.located():
            if inputs.spec.options.warm_start is not None:
                raise invalid("options.warm_start", "A job's id needs its server. Pass a result.")
            self._table = self._read_table()
            self._arrays = dict(inputs.arrays)
            for path, entry in inputs.spec.table_sources().items():
                if isinstance(entry, RandomSpec):
                    with under(path):
                        self._arrays[path] = self._read(entry, inputs.tables.get(path))
            for name, source in inputs.spec.data.items():
                if isinstance(source, DataSource) and name not in self._arrays:
                    with under(f"data.{name}"):
                        self._arrays[name] = self._read(source, None)

    def _read(self, source: TableSource, given: object) -> Table:
        from tailbound.tables.read import read_table, table_from  # imports Polars

        if given is not None:
            return table_from(given, source.read_options())
        if source.file is None:
            raise invalid("", "A dataset lives on a server. Solve there, or name a `file`.")
        return read_table(self.inputs.origin.file(source.file), source.read_options())

    def _read_table(self) -> Table | None:
        source = self.inputs.spec.scenarios
        with under("scenarios"):
            if source is None or (source.file is None and source.dataset is None):
                return None
            return self._read(source, self.inputs.scenarios)

    def _build(self, numbers: dict[str, float]) -> Problem:
        spec = self.inputs.spec
        spec = spec.model_copy(update={"data": spec.data | numbers})
        return build_problem(spec, self._table, arrays=self._arrays, samplers=self.inputs.samplers)

    def plan(self) -> Plan:
        with self.inputs.origin.located():
            return make_plan(self._build({}))

    def trial(self, point: Decision, samples: int | None, rows: int | None) -> tuple[Trial, Asked]:
        def build(spec: ProblemSpec) -> Trial:
            return build_trial(spec, self._table, self._arrays, self.inputs.samplers)

        with self.inputs.origin.located():
            return prepared(self.inputs.spec, build, point, samples, rows)

    def admitted(self, numbers: dict[str, float]) -> tuple[Problem, Plan | None]:
        """The problem with these `data` numbers, once all that could refuse it has passed."""
        with self.inputs.origin.located():
            problem = self._build(numbers)
            if self.inputs.warm_start is not None:
                driver.check_warm_start(problem, self.inputs.warm_start)
            return problem, admit(problem)


class _Watcher(Observer):
    def __init__(self, bar: ProgressBar, keys: CtrlC, points: int = 1) -> None:
        self._bar, self._keys, self._points = bar, keys, points
        self.done, self.wants_progress = 0, bar.shown

    def cancelled(self) -> bool:
        return self._keys.pressed

    def progress(self, progress: Progress) -> None:
        if self._points > 1:
            progress = of_sweep(progress, self.done, self._points)
        self._bar.update(progress)


def solve_on(pool: AbstractContextManager[Pool], loaded: Loaded, progress: bool | None) -> Result:
    problem, plan = loaded.admitted({})
    start = loaded.inputs.warm_start
    located = loaded.inputs.origin.located()
    with located, CtrlC() as keys, ProgressBar(progress) as bar, pool as workers:
        result = driver.run(problem, plan, workers, _Watcher(bar, keys), warm_start=start)
    if keys.pressed:
        raise Interrupted(result)
    return result


def evaluate_on(pool: AbstractContextManager[Pool], trial: Trial, asked: Asked) -> Evaluation:
    with pool as workers:
        return evaluate(Context(trial, workers), asked)


def _check_some_value(loaded: Loaded, parameter: str, values: list[float]) -> None:
    """A refused value fails only its own point, but a problem refused throughout is a mistake."""
    refusals = []
    for value in values:
        try:
            loaded.admitted({parameter: value})
            return
        except InvalidInput as error:
            refusals.append(error)
    raise refusals[0]


def sweep_on(
    pool: AbstractContextManager[Pool],
    loaded: Loaded,
    parameter: str,
    values: Iterable[float],
    progress: bool | None,
) -> Frontier:
    values = sweep_values(loaded.inputs.spec, parameter, values)
    points = {value: Point.not_run(value) for value in sorted(values)}
    _check_some_value(loaded, parameter, list(points))
    start = loaded.inputs.warm_start
    with CtrlC() as keys, ProgressBar(progress) as bar, pool as workers:
        watcher = _Watcher(bar, keys, len(points))
        for value in points:
            if keys.pressed:
                break
            try:
                problem, plan = loaded.admitted({parameter: value})
                result = driver.run(problem, plan, workers, watcher, warm_start=start)
            except (InvalidInput, SolveFailed) as error:
                points[value] = Point.failed(value, str(error))
            else:
                points[value] = Point.of(value, result)
                start = result if result.status in SOLVED else start
            watcher.done += 1
    frontier = Frontier(parameter=parameter, points=[points[value] for value in values])
    if keys.pressed:
        raise Interrupted(frontier)
    return frontier
