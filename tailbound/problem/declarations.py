"""The names that a problem declares: data, random sources and variables."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.errors import invalid, shorten, suggestion
from tailbound.limits import Limits
from tailbound.problem.distributions import distribution_source
from tailbound.problem.expressions.syntax import is_name, normal
from tailbound.problem.scenarios import Scenarios, bind_scenarios
from tailbound.problem.sets import Domain, Variable, make_variable
from tailbound.problem.sources import Columns, Source, columns_source, simulator_source
from tailbound.problem.spec import DataSource, ProblemSpec, Sampler, VariableSpec
from tailbound.tables.table import Table


@dataclass(frozen=True)
class Declarations:
    data: dict[str, Array]
    scenarios: Scenarios | None
    sources: list[Source]
    domain: Domain
    warnings: list[str]


def declare(
    spec: ProblemSpec,
    table: Table | None,
    arrays: Mapping[str, Array],
    samplers: Mapping[str, Sampler],
    limits: Limits,
) -> Declarations:
    data = make_data(spec, arrays)
    check_names(spec, data)
    scenarios = bind_scenarios(spec, table)
    sources = make_sources(spec, scenarios, samplers, limits)
    domain = make_domain(spec, sources, limits)
    return Declarations(data, scenarios, sources, domain, scenarios.warnings if scenarios else [])


def check_names(spec: ProblemSpec, data: Mapping[str, Array]) -> None:
    sections = {
        "variables": spec.variables,
        "data": data,
        "random": spec.random,
        "define": spec.define,
    }
    seen: dict[str, str] = {}
    for section, names in sections.items():
        for name in names:
            path = f"{section}.{shorten(name)}"
            if not is_name(normal(name)) or len(name) > 200:
                message = "is not a usable name: use up to 200 letters, digits and _"
                raise invalid(path, f"{message}, and do not begin with a digit.")
            if normal(name) in seen:
                raise invalid(path, f"is already declared under {seen[normal(name)]}. Rename one.")
            seen[normal(name)] = section


def make_data(spec: ProblemSpec, arrays: Mapping[str, Array]) -> dict[str, Array]:
    data = {}
    for name, value in {**spec.data, **arrays}.items():
        path = f"data.{shorten(name)}"
        if isinstance(value, DataSource):
            raise invalid(path, "names a file that was not supplied. Upload it as a dataset.")
        try:
            array = np.asarray(value, float)
        except (ValueError, TypeError):
            raise invalid(path, "must be numbers, in rows of equal length.") from None
        if array.ndim > 2 or not array.size:
            raise invalid(path, f"has shape {array.shape}: give a number, a vector or a matrix.")
        if not np.isfinite(array).all():
            at = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
            raise invalid(path, f"holds NaN or infinity{f' at {at}' if array.ndim else ''}.")
        data[name] = array
    return data


def make_sources(
    spec: ProblemSpec, scenarios: Scenarios | None, samplers: Mapping[str, Sampler], limits: Limits
) -> list[Source]:
    sources: list[Source] = []
    room = limits.variables
    for name, entry in spec.random.items():
        path = f"random.{name}"
        room -= entry.size or 0
        if room < 0:
            raise invalid(f"{path}.size", f"passes the limit of {limits.variables} random values.")
        if entry.distribution is not None:
            sources.append(distribution_source(name, entry))
        elif entry.sampler is not None:
            sources.append(simulator_source(name, entry.sampler, samplers))
        else:
            assert scenarios is not None, "binding refuses columns without a table"
            sources.append(columns_source(name, entry.column is not None, scenarios))
        if entry.size not in (None, sources[-1].size):
            raise invalid(f"{path}.size", f"is {entry.size}, but {sources[-1].size} values came.")
    return sources


def make_domain(spec: ProblemSpec, sources: list[Source], limits: Limits) -> Domain:
    if not spec.variables:
        raise invalid("variables", "is empty. Declare at least one variable.")
    variables: list[Variable] = []
    first = 0
    for name, entry in spec.variables.items():
        shape, labels = _shape(f"variables.{name}", entry, sources)
        if first + (shape[0] if shape else 1) > limits.variables:
            message = f"takes the problem past the limit of {limits.variables} variables."
            raise invalid(f"variables.{name}.size", message)
        variables.append(make_variable(name, entry, first, shape, labels))
        first = variables[-1].span.stop
    return Domain(variables)


def _shape(
    path: str, entry: VariableSpec, sources: list[Source]
) -> tuple[tuple[int, ...], list[str] | None]:
    if entry.like is None:
        lists = (entry.lower, entry.upper, entry.labels, entry.start)
        size = entry.size or next((len(v) for v in lists if isinstance(v, list) and v), None)
        return () if size is None else (size,), None
    known = {normal(source.name): source for source in sources}
    source = known.get(normal(entry.like))
    if source is None:
        hint = suggestion(entry.like, known)
        raise invalid(f"{path}.like", f"'{shorten(entry.like)}' is not a name under random.{hint}")
    if entry.size not in (None, source.size):
        message = f"is {entry.size}, but '{source.name}' has {source.size} elements."
        raise invalid(f"{path}.size", f"{message} Leave one of size and like out.")
    return source.shape, source.labels if isinstance(source, Columns) and source.shape else None
