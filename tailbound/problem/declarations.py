"""The names that a problem declares: data, random sources and variables."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from tailbound.arrays import Array
from tailbound.errors import invalid, shorten, suggestion
from tailbound.limits import Limits
from tailbound.problem.data import Data, make_data
from tailbound.problem.distributions import distribution_source
from tailbound.problem.expressions.syntax import is_name, normal
from tailbound.problem.labels import Axis, Labels, Rank, counts, owner, stems
from tailbound.problem.parameters import Parameters
from tailbound.problem.scenarios import Scenarios, bind_scenarios
from tailbound.problem.sets import Domain, Variable, make_variable
from tailbound.problem.sources import Source, columns_source, simulator_source
from tailbound.problem.spec import ProblemSpec, Sampler, VariableSpec
from tailbound.tables.table import Table


@dataclass(frozen=True)
class Declarations:
    data: dict[str, Data]
    scenarios: Scenarios | None
    sources: list[Source]
    domain: Domain
    axes: dict[str, tuple[Axis, ...]]  # of each variable and random name
    warnings: list[str]


def declare(
    spec: ProblemSpec,
    table: Table | None,
    arrays: Mapping[str, Array | Table],
    samplers: Mapping[str, Sampler],
    limits: Limits,
) -> Declarations:
    check_names(spec, {**spec.data, **arrays})
    scenarios = bind_scenarios(spec, table)
    warnings = list(scenarios.warnings) if scenarios else []
    data = make_data(spec.data, arrays, _known_labels(spec, scenarios), warnings)
    parameters = Parameters(spec, data, limits, warnings)
    axes: dict[str, tuple[Axis, ...]] = {}
    sources = []
    for source, labels in make_sources(spec, scenarios, samplers, parameters, limits):
        sources.append(source)
        axes[source.name] = tuple(
            Axis(n, labels, owner(source.name), Rank.RANDOM) for n in source.shape
        )
    domain = make_domain(spec, axes, parameters, limits)
    return Declarations(data, scenarios, sources, domain, axes, warnings)


def _known_labels(spec: ProblemSpec, scenarios: Scenarios | None) -> set[str]:
    """They tell which of several columns of a data file labels its rows."""
    known = {label for variable in spec.variables.values() for label in variable.labels or ()}
    if scenarios is not None and not counts(columns := scenarios.table.columns):
        known |= {*columns, *stems(columns)}
    return known


def check_names(spec: ProblemSpec, data: Mapping[str, object]) -> None:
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


def make_sources(
    spec: ProblemSpec,
    scenarios: Scenarios | None,
    samplers: Mapping[str, Sampler],
    parameters: Parameters,
    limits: Limits,
) -> Iterator[tuple[Source, Labels | None]]:
    room = limits.variables
    for name, entry in spec.random.items():
        path = f"random.{name}"
        room -= entry.size or 0
        if room < 0:
            raise invalid(f"{path}.size", f"passes the limit of {limits.variables} random values.")
        source: Source
        if entry.distribution is not None:
            entry, labels = parameters.distribution(name, entry)
            source = distribution_source(name, entry)
        elif entry.sampler is not None:
            source, labels = simulator_source(name, entry.sampler, samplers), None
        else:
            assert scenarios is not None, "binding refuses columns without a table"
            source = columns_source(name, entry.column is not None, scenarios)
            labels = tuple(source.labels)
        if entry.size not in (None, source.size):
            raise invalid(f"{path}.size", f"is {entry.size}, but {source.size} values came.")
        yield source, labels


def make_domain(
    spec: ProblemSpec, axes: dict[str, tuple[Axis, ...]], parameters: Parameters, limits: Limits
) -> Domain:
    """Each variable's axes are added to those of the random names."""
    if not spec.variables:
        raise invalid("variables", "is empty. Declare at least one variable.")
    random = {normal(name): each for name, each in axes.items()}
    variables: list[Variable] = []
    first = 0
    for name, entry in spec.variables.items():
        like = _like(f"variables.{name}", entry, random, parameters, spec.data)
        entry, axis = parameters.variable(name, entry, like)
        if first + (axis.size if axis else 1) > limits.variables:
            message = f"takes the problem past the limit of {limits.variables} variables."
            raise invalid(f"variables.{name}.size", message)
        axes[name] = (axis,) if axis else ()
        labels = list(axis.labels) if axis and axis.labels else None
        variables.append(make_variable(name, entry, first, (axis.size,) if axis else (), labels))
        first = variables[-1].span.stop
    return Domain(variables)


def _like(
    path: str,
    entry: VariableSpec,
    random: Mapping[str, tuple[Axis, ...]],
    parameters: Parameters,
    data: Collection[str],
) -> Axis | None:
    if entry.like is None:
        return None
    if normal(entry.like) in random:
        axis = next(iter(random[normal(entry.like)]), None)
    elif entry.like in data:
        axis = parameters.rows_of(f"{path}.like", entry.like)
    else:
        message = f"'{shorten(entry.like)}' is not a name under random or data."
        raise invalid(f"{path}.like", message + suggestion(entry.like, [*random, *data]))
    if entry.size not in (None, size := axis.size if axis else 1):
        message = f"is {entry.size}, but '{entry.like}' has {size} elements."
        raise invalid(f"{path}.size", f"{message} Leave one of size and like out.")
    return axis
