"""From a problem document to a checked problem, with the datasets and the result that it names."""

from collections.abc import Iterable
from dataclasses import dataclass

from tailbound.driver import loop as driver
from tailbound.errors import invalid, shorten
from tailbound.limits import Limits
from tailbound.problem.build import build_problem
from tailbound.problem.document import parse_spec
from tailbound.problem.model import Problem
from tailbound.problem.spec import ProblemSpec, ScenariosSpec, TableSource
from tailbound.results import Result
from tailbound.tables.table import Table
from tailbound_service.datasets import Datasets
from tailbound_service.errors import NotFound
from tailbound_service.store import JobStore
from tailbound_service.submissions import Data

NO_FILES = (
    "The server opens no file that a request names. Upload it with POST /v1/datasets?name=NAME, "
    "and write `dataset: ID` in place of `file`."
)


@dataclass(frozen=True)
class Checked:
    spec: ProblemSpec
    problem: Problem

    @property
    def datasets(self) -> set[str]:
        return {source.dataset for source in self.spec.table_sources().values() if source.dataset}


def with_datasets(problem: Data, dataset: str | None, data: Iterable[str] = ()) -> Data:
    """The problem on uploaded tables: one for its scenarios, and NAME:ID for other entries."""
    scenarios = problem.get("scenarios") or {}
    if dataset is not None and isinstance(scenarios, dict):
        problem = problem | {"scenarios": _on(scenarios, dataset)}
    for name, _, chosen in (choice.rpartition(":") for choice in data):
        section = next((key for key in ("data", "random") if _has_entry(problem, key, name)), None)
        if section is None:
            message = f"'{shorten(name)}' names no file under `data` or `random`."
            raise invalid("data", f"{message} Write data=NAME:DATASET.")
        entries = problem[section]
        problem = problem | {section: entries | {name: _on(entries[name], chosen)}}
    return problem


def _has_entry(problem: Data, section: str, name: str) -> bool:
    entries = problem.get(section)
    return isinstance(entries, dict) and isinstance(entries.get(name), dict)


def _on(source: Data, dataset: str) -> Data:
    return {key: value for key, value in source.items() if key != "file"} | {"dataset": dataset}


class Intake:
    def __init__(self, datasets: Datasets, store: JobStore, limits: Limits) -> None:
        self._datasets, self._store, self._limits = datasets, store, limits

    def check(self, data: Data) -> Checked:
        spec = parse_spec(data, self._limits)
        table, arrays = self.tables(spec)
        return Checked(spec, build_problem(spec, table, arrays=arrays, limits=self._limits))

    def tables(self, spec: ProblemSpec) -> tuple[Table | None, dict[str, Table]]:
        """The scenarios, and the others."""
        table, arrays = None, {}
        for path, source in spec.table_sources().items():
            held = self._table(path, source)
            if isinstance(source, ScenariosSpec):
                table = held
            else:
                arrays[path.removeprefix("data.")] = held
        return table, arrays

    def warm_start(self, checked: Checked) -> str | None:
        """The stored result that `options.warm_start` names."""
        job = checked.spec.options.warm_start
        if job is None:
            return None
        result = self._store.result(job)
        if result is None:
            message = f"There is no job '{shorten(job)}' with a result. Give a finished job's id."
            raise invalid("options.warm_start", message)
        driver.check_warm_start(checked.problem, Result.model_validate_json(result))
        return result

    def _table(self, path: str, source: TableSource) -> Table:
        if source.dataset is None or source.file is not None:
            raise invalid(f"{path}.file", NO_FILES)
        try:
            return self._datasets.table(source.dataset)
        except NotFound:
            message = f"There is no dataset '{shorten(source.dataset)}'. See GET /v1/datasets."
            raise invalid(f"{path}.dataset", message) from None
