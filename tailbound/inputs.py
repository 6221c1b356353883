"""Turn what a caller hands over (a path, text, a dict, frames, functions) into a checked spec."""

import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from tailbound.arrays import Array
from tailbound.errors import InvalidInput, invalid, shorten, suggestion
from tailbound.problem.document import Document, parse_document, parse_spec
from tailbound.problem.sparse_data import checked_sparse, is_sparse
from tailbound.problem.spec import ProblemSpec, RandomSpec, Sampler
from tailbound.results import Result
from tailbound.smps import is_smps, read_smps
from tailbound.tables.table import Table, under

ProblemLike = Mapping[str, Any] | str | os.PathLike[str]
Changes = dict[tuple[str, ...], Any]  # a new value for each path; None removes the key
MOST_FORMULAS = 10_000
TABLE_SOURCES = ("file", "dataset", "columns", "rows")


@dataclass(frozen=True)
class Origin:
    """Where a problem came from, for its relative paths and for the lines of its errors."""

    folder: Path = Path()
    document: Document | None = None
    changed: tuple[str, ...] = ()

    @contextmanager
    def located(self) -> Iterator[None]:
        try:
            yield
        except InvalidInput as error:
            if self.document is not None:
                error.errors = [
                    replace(fault, line=None)
                    if f"{fault.path}.".startswith(self.changed)
                    else fault
                    for fault in self.document.locate(error).errors
                ]
            raise

    def file(self, name: str) -> Path:
        """The path of a file that the problem names, which is known to be readable."""
        path = self.folder / os.path.expanduser(name)
        with _reading(path):
            path.open("rb").close()
        return path


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise invalid("", f"Cannot read {shorten(str(path), 300)}: {reason}.") from None


@dataclass(frozen=True)
class Inputs:
    """A spec, and beside it the objects that a document cannot hold."""

    spec: ProblemSpec
    origin: Origin
    scenarios: Any = None  # a frame or an array
    arrays: dict[str, Array | Table] = field(default_factory=dict)
    samplers: dict[str, Sampler] = field(default_factory=dict)
    warm_start: Result | None = None
    tables: dict[str, Any] = field(
        default_factory=dict
    )  # frames and arrays under `random`, by path

    def files(self) -> list[Path]:
        names = (source.file for source in self.spec.table_sources().values())
        return [self.origin.folder / os.path.expanduser(name) for name in names if name]


def _read(problem: ProblemLike) -> tuple[Mapping[str, Any], Origin]:
    if isinstance(problem, Mapping):
        return problem, Origin()
    if isinstance(problem, str) and "\n" in problem:
        document = parse_document(problem.encode())
        return document.data, Origin(document=document)
    if not isinstance(problem, str | os.PathLike):
        raise invalid("", f"A problem is a dict, a path or YAML, not a {type(problem).__name__}.")
    path = Path(os.path.expanduser(problem))
    if is_smps(path):
        return read_smps(path), Origin(path.parent)
    with _reading(path):
        content = path.read_bytes()
    document = parse_document(content)
    return document.data, Origin(path.parent, document)


def _changed(tree: Any, path: tuple[str, ...], value: Any) -> dict[str, Any]:
    """A copy with one value replaced. The caller's own dict is never written to."""
    key, copy = path[0], dict(tree) if isinstance(tree, Mapping) else {}
    if len(path) > 1:
        copy[key] = _changed(copy.get(key), path[1:], value)
    elif value is None:
        copy.pop(key, None)
    else:
        copy[key] = value
    return copy


def _with(tree: Mapping[str, Any], changes: Changes) -> Mapping[str, Any]:
    for path, value in changes.items():
        tree = _changed(tree, path, value)
    return tree


def _without_paths(tree: Any) -> Any:
    if isinstance(tree, Mapping):
        return {key: _without_paths(item) for key, item in tree.items()}
    return os.fspath(tree) if isinstance(tree, os.PathLike) else tree


def _section(tree: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    """A section of the wrong form is left for `parse_spec` to refuse."""
    section = tree.get(name)
    return section if isinstance(section, Mapping) else {}


def _array(name: str, value: Any) -> Array:
    if np.ma.is_masked(value) or np.iscomplexobj(value):
        raise invalid(f"data.{name}", "Masked and complex numbers cannot be data.")
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise invalid(f"data.{name}", "Every element must be a number.") from None
    if array.ndim > 2 or not array.size:
        raise invalid(f"data.{name}", f"Give a vector or a matrix, not the shape {array.shape}.")
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0].tolist()
        raise invalid(f"data.{name}", f"The element at {place} is not a finite number.")
    return array


def _datum(name: str, value: Any) -> Array | Table:
    """A frame keeps its labels, and so does a series that has any, or holds text."""
    if is_sparse(value) and value.ndim > 1:
        matrix: Array = checked_sparse(f"data.{name}", value)
        return matrix
    if is_sparse(value):
        return _array(name, value.toarray())
    if hasattr(value, "columns") or hasattr(value, "iloc"):
        from tailbound.tables.frames import data_frame_table, is_plain_range  # imports Polars

        if len(value.shape) == 2 or not is_plain_range(value.index) or value.dtype.kind == "O":
            with under(f"data.{name}"):
                return data_frame_table(value)
    return _array(name, value)


def _formulas(entry: RandomSpec) -> list[Any]:
    """Its outcomes and probabilities, unless they are too many to be written with names."""
    given = (entry.values, entry.probabilities)
    return [each for each in given if isinstance(each, str) or np.size(each) <= MOST_FORMULAS]


def _check_new_names(original: Mapping[str, Any], spec: ProblemSpec) -> None:
    """An override with a misspelt name would leave the old value in force."""
    for section, entries in (("data", spec.data), ("random", spec.random)):
        known = list(map(str, _section(original, section)))
        for name in entries.keys() - known:
            uses = [spec.minimize, spec.maximize, *spec.define.values(), *spec.subject_to.values()]
            uses += [
                str(v.model_dump(exclude={"labels"}, exclude_none=True).values())
                for v in spec.variables.values()
            ]
            uses += [text for block in spec.recourse.values() for text in block.texts()]
            uses += [str((r.model_extra, *_formulas(r))) for r in spec.random.values()]
            if not re.search(rf"(?<!\w){re.escape(name)}(?!\w)", " ".join(filter(None, uses))):
                hint = suggestion(name, known)
                raise invalid(f"{section}.{name}", f"The problem does not use this name.{hint}")


def _table_changes(scenarios: Any) -> Changes:
    """A table from the caller replaces the problem's; `probability` and the like still hold."""
    if scenarios is None:
        return {}
    changes: Changes = {("scenarios", key): None for key in TABLE_SOURCES}
    if isinstance(scenarios, str | os.PathLike):
        return changes | {("scenarios", "file"): os.path.abspath(os.path.expanduser(scenarios))}
    return changes | {("scenarios", "file"): "scenarios"}


def _is_array(value: Any) -> bool:
    shaped = hasattr(value, "__array__") and len(getattr(value, "shape", None) or np.shape(value))
    return bool(shaped or is_sparse(value))


def _take_objects(
    tree: Mapping[str, Any],
) -> tuple[Changes, dict[str, Array | Table], dict[str, Sampler]]:
    """Arrays and functions, and the changes that leave a name in the place of each."""
    changes: Changes = {}
    arrays, samplers = {}, {}
    for name, value in _section(tree, "data").items():
        if _is_array(value):
            arrays[name], changes["data", name] = _datum(name, value), {"file": f"{name}.npy"}
    for name, entry in _section(tree, "random").items():
        entry = entry if isinstance(entry, Mapping) else {"sampler": entry}
        if callable(entry.get("sampler")):
            samplers[name], changes["random", name] = entry["sampler"], {**entry, "sampler": name}
    return changes, arrays, samplers


def _take_tables(tree: Mapping[str, Any]) -> tuple[Changes, dict[str, Any]]:
    """Frames and arrays under `random`, and the changes that leave a file's name in their place."""
    changes: Changes = {}
    tables = {}
    for name, entry in _section(tree, "random").items():
        if isinstance(entry, str | os.PathLike) and os.path.splitext(entry)[1]:
            changes["random", name] = {"file": entry}
        entry = entry if isinstance(entry, Mapping) else {"file": entry}
        key = "values" if hasattr(entry.get("values"), "columns") else "file"
        table: Any = entry.get(key)
        if _is_array(table) and not (key == "values" and "file" in entry):
            rest = {other: each for other, each in entry.items() if other != key}
            changes["random", name] = rest | {"file": "table"}
            tables[f"random.{name}"] = table.toarray() if is_sparse(table) else table
    return changes, tables


def gather(
    problem: ProblemLike,
    scenarios: Any = None,
    data: Mapping[str, Any] | None = None,
    random: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    changes: Changes | None = None,
) -> Inputs:
    """`changes`, and the entries of `data`, `random` and `options`, override the problem's own."""
    original, origin = _read(problem)
    changes = dict(changes or {})
    if "options" in (options or {}):
        raise invalid("options", "Pass each option as a keyword argument, as in seed=1.")
    for section, entries in (("data", data), ("random", random), ("options", options)):
        if not isinstance(entries, Mapping | None):
            raise invalid(section, f"Give a dict by name, not a {type(entries).__name__}.")
        changes |= {(section, name): value for name, value in (entries or {}).items()}
    changes |= _table_changes(scenarios)
    paths = [*changes, *([] if scenarios is None else [("scenarios",)])]
    origin = replace(origin, changed=tuple(".".join(map(str, path)) + "." for path in paths))
    table = None if isinstance(scenarios, str | os.PathLike) else scenarios
    with origin.located():
        inputs = _checked(_with(original, changes), origin, table)
        _check_new_names(original, inputs.spec)
    return inputs


def _checked(given: Mapping[str, Any], origin: Origin, scenarios: Any) -> Inputs:
    changes, arrays, samplers = _take_objects(given)
    taken, tables = _take_tables(given)
    changes |= taken
    start = _section(given, "options").get("warm_start")
    if isinstance(start, Result):
        changes["options", "warm_start"] = None
    spec = parse_spec(_without_paths(_with(given, changes)))
    warm_start = start if isinstance(start, Result) else None
    return Inputs(spec, origin, scenarios, arrays, samplers, warm_start, tables)


def sweep_values(spec: ProblemSpec, parameter: str, values: Iterable[float]) -> list[float]:
    numbers = [name for name, value in spec.data.items() if isinstance(value, int | float)]
    if parameter not in numbers:
        hint = suggestion(parameter, numbers)
        raise invalid("parameter", f"'{shorten(parameter)}' is not a number under `data`.{hint}")
    listed = list(values) if isinstance(values, Iterable) else []
    if not listed or not all(isinstance(value, Real) and math.isfinite(value) for value in listed):
        raise invalid("values", "Give a list of one or more finite numbers.")
    return [float(value) for value in listed]
