"""What a clerk does: whatever needs a document parsed, a table read or a problem built."""

import gc
import json
import logging
import pickle
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from tailbound.errors import InvalidInput, invalid, shorten
from tailbound.evaluation.decisions import prepared
from tailbound.evaluation.judging import Asked, evaluate, is_large
from tailbound.execution.context import Context
from tailbound.execution.pool import LocalPool
from tailbound.inputs import sweep_values
from tailbound.jobs import Dataset, EvaluationRequest, Sweep, SweepRequest
from tailbound.oracles.scaling import Scaling
from tailbound.planning.constants import Bounds
from tailbound.planning.plan import admit, make_plan
from tailbound.points import decision_of
from tailbound.problem.document import explained, parse_document, parse_spec
from tailbound.problem.model import Problem, Trial
from tailbound.problem.spec import ProblemSpec
from tailbound.problem.trial import build_trial
from tailbound.results import Decision, Plan, Result
from tailbound.tables.options import ReadOptions
from tailbound_service.datasets import Datasets
from tailbound_service.errors import NotFound, writing
from tailbound_service.folder import require_room
from tailbound_service.intake import Checked, Intake, with_datasets
from tailbound_service.logs import configure_logging
from tailbound_service.opening import connect
from tailbound_service.settings import Settings
from tailbound_service.store import JobStore
from tailbound_service.submissions import Data, Submission, Submissions, with_value
from tailbound_workers.parcels import Parcel, Values, opened, pack, unpack, values_of
from tailbound_workers.solving import Solve, Solved

log = logging.getLogger(__name__)
T = TypeVar("T")
M = TypeVar("M", bound=BaseModel)
INLINE = ("columns", "rows")  # of a table that is written in the problem
CARRIED = (Bounds, Scaling)  # plain arrays that planning derives, and that the run needs too
SPILL_BYTES = 2**22  # a larger pickle, or table that was made for one problem, goes to a file
SWEEP_TRIALS = 16


@dataclass(frozen=True)
class Request:
    """A request's body, unread, with the datasets that stand for its files."""

    content: bytes
    dataset: str | None = None
    tables: Sequence[str] = ()
    key: str | None = None


@dataclass(frozen=True)
class Built:
    """A job's problem, ready for an actor."""

    parcel: Parcel
    known: bytes
    plan: str | None  # as JSON
    warm_start: str | None
    size: int  # bytes, in memory and in its scratch folder

    @property
    def intact(self) -> bool:
        """Others clear away the scratch folders of a server whose lease has lapsed."""
        return all(file.exists() for file in self.parcel.files)


@dataclass(frozen=True)
class Accepted:
    id: str
    new: bool = False
    built: Built | None = None


class Desk:
    """`workers` is for a plan's estimated time. `scratch` is a folder that may be made."""

    def __init__(self, settings: Settings) -> None:
        configure_logging(settings.log_level)
        self._settings, database = settings, connect(settings)
        self._store = JobStore(database)
        self._submissions = Submissions(database, settings.queue_size)
        self._datasets = Datasets(database, settings.data_dir / "datasets", settings.limits)
        self._intake = Intake(self._datasets, self._store, settings.limits)

    def rest(self) -> None:
        """Let go of mapped files, which keep their room on the disk even when deleted."""
        self._datasets.open.clear()
        gc.collect()

    def apply(self, work: Callable[..., T], *args: Any) -> T:
        """For work that needs nothing of the desk."""
        return work(*args)

    def upload(
        self, file: Path, name: str, options: ReadOptions, key: str | None
    ) -> tuple[Dataset, Values]:
        dataset = self._datasets.add(file, name, options, key)
        return dataset, values_of(self._datasets.table(dataset.id))

    def plan(self, request: Request, workers: int) -> Plan:
        def plan(data: Data) -> Plan:
            problem = with_datasets(data, request.dataset, request.tables)
            return make_plan(self._intake.check(problem).problem, workers)

        return self._on_document(request.content, plan)

    def submit(self, request: Request, workers: int, scratch: Path) -> Accepted:
        def submit(data: Data) -> Accepted:
            job = Submission(with_datasets(data, request.dataset, request.tables), request.key)
            if earlier := self._submissions.earlier(job):
                return Accepted(earlier)
            checked = self._intake.check(job.problem)
            plan, start = admit(checked.problem, workers), self._intake.warm_start(checked)
            built = _built(checked.problem, plan, start, scratch)
            return Accepted(*self._accept(job, checked, plan, start), built)

        return self._on_document(request.content, submit)

    def submit_sweep(self, request: Request, workers: int) -> Accepted:
        def submit(data: Data, asked: SweepRequest) -> Accepted:
            problem = with_datasets(data, request.dataset, request.tables)
            sweep = Submission(problem, request.key, asked.parameter, asked.values)
            if earlier := self._submissions.earlier(sweep):
                return Accepted(earlier)
            checked = self._check_sweep(sweep, workers)
            return Accepted(*self._accept(sweep, checked, None, self._intake.warm_start(checked)))

        def read(data: Data) -> Accepted:
            asked = self._sweep_request(data)
            return self._on_problem(asked.problem, lambda problem: submit(problem, asked))

        return self._on_document(request.content, read)

    def evaluate(self, request: Request, scratch: Path) -> str | tuple[Built, Asked]:
        """A small one's answer as JSON, or else what an actor needs."""

        def read(data: Data) -> tuple[Trial, Asked]:
            asked = _validated(EvaluationRequest, data)
            problem, point = self._to_evaluate(asked)
            return self._on_problem(problem, partial(self._trial, request, asked, point))

        trial, asked = self._on_document(request.content, read)
        if is_large(trial, asked):
            return _built(trial, None, None, scratch), asked
        return evaluate(Context(trial), asked).model_dump_json()

    def present(self, work: Callable[[Any], T], answer: str | Sweep) -> T:
        """`work` on a result, which is given as JSON, or on an ended sweep's frontier."""
        if isinstance(answer, str):
            return work(Result.model_validate_json(answer))
        return work(answer.frontier(self._result))

    def build(
        self, job: Mapping[str, Any], plan: Plan | None, workers: int, scratch: Path
    ) -> Built:
        """For a stored job that is about to run."""
        data, start = self._submissions.inputs(job)  # type: ignore[arg-type]
        problem = self._intake.check(data).problem
        if job["position"] is not None:
            start, plan = self._store.neighbour(job) or start, plan or admit(problem, workers)
        return _built(problem, plan, start, scratch)

    def wind_up(self, solve: Solve, parcel: Parcel) -> Solved:
        """A cancelled job only has to value its best point, which need not wait for a worker."""
        problem = unpack(parcel.content, [opened(table.source) for table in parcel.tables])
        with _CancelledLink(1) as link:
            return solve(problem, link)

    def problem(self, job: str) -> str:
        """As JSON: the keys that were submitted, in their standard form."""
        data, _ = self._submissions.inputs(self._store.row(job))
        return ProblemSpec.model_validate(data).model_dump_json(exclude_unset=True)

    def draft(self, job: str, write: Callable[[Data], str]) -> tuple[str, Dataset | None]:
        """The problem as text, and its scenario table. While stored, that is named as a file."""
        problem, dataset = json.loads(self.problem(job)), None
        scenarios = dict(problem.get("scenarios") or {})
        if named := scenarios.pop("dataset", None):
            with suppress(NotFound):
                dataset = self._datasets.get(named)
                scenarios.pop("file", None)
                problem["scenarios"] = {"file": dataset.name} | scenarios
        return write(problem), dataset

    def _on_document(self, content: bytes, use: Callable[[Data], T]) -> T:
        """Errors get the lines of the document that they are about."""
        document = parse_document(content, self._settings.limits)
        try:
            return use(document.data)
        except InvalidInput as error:
            raise document.locate(error) from None

    def _on_problem(self, problem: Data | str, use: Callable[[Data], T]) -> T:
        """For one that is a part of a request, and may be text."""
        if isinstance(problem, dict):
            return use(problem)
        return self._on_document(problem.encode(errors="replace"), use)

    def _result(self, job: str) -> Result:
        if (result := self._store.result(job)) is None:
            message = f"There is no job '{shorten(job)}' with a result. Give a finished job's id."
            raise invalid("job", message)
        return Result.model_validate_json(result)

    def _to_evaluate(self, asked: EvaluationRequest) -> tuple[Data | str, Decision]:
        result = None if asked.job is None else self._result(asked.job)
        problem, point = asked.problem, result if asked.point is None else asked.point
        if problem is None and asked.job is not None:
            problem, _ = self._submissions.inputs(self._store.row(asked.job))
        if problem is None or point is None:
            lacking = "problem" if problem is None else "point"
            raise invalid(lacking, "This is missing. Give it, or the id of a finished `job`.")
        return problem, decision_of(point)

    def _trial(
        self, request: Request, asked: EvaluationRequest, point: Decision, data: Data
    ) -> tuple[Trial, Asked]:
        limits, scenarios = self._settings.limits, data.get("scenarios")
        if request.dataset is not None and isinstance(scenarios, dict):
            data = data | {"scenarios": {k: v for k, v in scenarios.items() if k not in INLINE}}
        spec = parse_spec(with_datasets(data, request.dataset, request.tables), limits)
        table, arrays = self._intake.tables(spec)
        build = partial(build_trial, table=table, arrays=arrays, samplers={}, limits=limits)
        trial, ready = prepared(spec, build, point, asked.samples, asked.rows)
        return trial, replace(ready, most_cells=min(ready.most_cells, limits.document_values))

    def _accept(
        self, submission: Submission, checked: Checked, plan: Plan | None, start: str | None
    ) -> tuple[str, bool]:
        require_room(self._settings.data_dir)
        name, kind = checked.spec.name, "job" if submission.parameter is None else "sweep"
        id, new = self._submissions.add(submission, name, plan, start, checked.datasets)
        if new:
            log.info(f"{kind} accepted", extra={kind: id})
        return id, new

    def _sweep_request(self, data: Data) -> SweepRequest:
        values, most = data.get("values"), self._settings.queue_size
        if isinstance(values, list) and len(values) > most:
            raise invalid("values", f"A sweep has at most {most:,} values (TAILBOUND_QUEUE_SIZE).")
        return _validated(SweepRequest, data)

    def _check_sweep(self, sweep: Submission, workers: int) -> Checked:
        """A refused value fails its own point. A problem refused throughout is a mistake."""
        parameter = sweep.parameter or ""
        sweep_values(parse_spec(sweep.problem, self._settings.limits), parameter, sweep.values)
        ordered, refusals = sorted(sweep.values), []
        for value in [*ordered[:: len(ordered) // SWEEP_TRIALS + 1], ordered[-1]]:
            try:
                checked = self._intake.check(with_value(sweep.problem, parameter, value))
                admit(checked.problem, workers)
            except InvalidInput as error:
                refusals.append(error)
            else:
                return checked
        raise refusals[0]


class _CancelledLink(LocalPool):
    cancelled = True

    def tell(self, news: object, confirmed: bool = False) -> None:
        pass

    def __enter__(self) -> "_CancelledLink":
        return self


def _validated(model: type[M], data: Data) -> M:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise explained(error) from None


def _built(problem: Problem, plan: Plan | None, start: str | None, scratch: Path) -> Built:
    parcel, derived = pack(problem), vars(problem.as_written).get("_derived", {})
    known = pickle.dumps({kind: derived[kind] for kind in CARRIED if kind in derived})
    size = parcel.size + len(known) + len(start or "")
    planned = None if plan is None else plan.model_dump_json()
    return Built(_spilled(parcel, scratch), known, planned, start, size)


def _spilled(parcel: Parcel, scratch: Path) -> Parcel:
    """Its large parts go to files, so that they need not pass through the server."""

    def write(name: str, size: int, save: Callable[[Path], object]) -> Path:
        require_room(scratch.parent, size)
        with writing():
            scratch.mkdir(exist_ok=True)
            save(scratch / name)
        return scratch / name

    content, tables = parcel.content, list(parcel.tables)
    if isinstance(content, bytes) and len(content) > SPILL_BYTES:
        content = write("problem", len(content), partial(Path.write_bytes, data=content))
    for place, array in enumerate(table.source for table in parcel.tables):
        if not isinstance(array, Path) and array.nbytes > SPILL_BYTES:
            file = write(f"{place}.npy", array.nbytes, partial(np.save, arr=array))
            tables[place] = Values(f"{scratch.name}/{place}", file)
    return Parcel(parcel.key, content, tuple(tables))
