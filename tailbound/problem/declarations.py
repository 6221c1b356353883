"""The names that a problem declares: data, random sources and variables."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

from tailbound.arrays import Array
from tailbound.budget import allow_for, running_budget
from tailbound.errors import invalid, shorten, suggestion
from tailbound.limits import Limits
from tailbound.problem.data import Data, make_data
from tailbound.problem.distributions import distribution_source
from tailbound.problem.expressions.node import Refusal
from tailbound.problem.expressions.syntax import is_name, normal
from tailbound.problem.fields import shape_of
from tailbound.problem.finite import finite_source
from tailbound.problem.holdout import part_of
from tailbound.problem.labelled import Axes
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


@contextmanager
def budget_for(table: Table | None, limits: Limits) -> Iterator[None]:
    """Within which a problem on this table is declared and built."""

    def too_large(words: str) -> Refusal:
        return Refusal(f"{words}. Use fewer or smaller vectors and matrices")

    with running_budget(limits, too_large):
        allow_for(0 if table is None else 8 * len(table.values) * len(table.columns))
        yield


def declare(
    spec: ProblemSpec,
    table: Table | None,
    arrays: Mapping[str, Array | Table],
    samplers: Mapping[str, Sampler],
    limits: Limits,
    held_out: bool = False,
) -> Declarations:
    """`arrays` has each entry of `data` under its name, and a source's own table as random.NAME.
    With `options.holdout`, the scenarios are the rows to fit, or else those `held_out`."""
    tables = {key: each for key, each in arrays.items() if key.startswith("random.")}
    arrays = {key: each for key, each in arrays.items() if key not in tables}
    check_names(spec, {**spec.data, **arrays})
    shared = {name: entry for name, entry in spec.random.items() if not entry.has_table}
    scenarios = bind_scenarios(spec.model_copy(update={"random": shared}), table)
    if spec.options.holdout:
        scenarios = part_of(scenarios, spec.options.holdout, held_out)
    warnings = list(scenarios.warnings) if scenarios else []
    data = make_data(spec.data, arrays, _known_labels(spec, scenarios), warnings)
    parameters = Parameters(spec, data, limits, warnings)
    axes: dict[str, tuple[Axis, ...]] = {}
    sources = []
    for source, labels in make_sources(
        spec, scenarios, samplers, tables, parameters, limits, warnings
    ):
        sources.append(source)
        axes[source.name] = tuple(
            Axis(size, own, owner(source.name), Rank.RANDOM)
            for size, own in zip(source.shape, (*labels, None, None), strict=False)
        )
    domain = make_domain(spec, axes, parameters, limits)
    return Declarations(data, scenarios, sources, domain, axes, warnings)


def _known_labels(spec: ProblemSpec, scenarios: Scenarios | None) -> set[str]:
    """They tell which of several columns of a data file labels its rows."""
    axes = (axis for variable in spec.variables.values() for axis in variable.axis_labels())
    known = {label for axis in axes for label in axis}
    if scenarios is not None and not counts(columns := scenarios.table.columns):
        known |= {*columns, *stems(columns)}
    return known


def check_names(spec: ProblemSpec, data: Mapping[str, object]) -> None:
    sections = {
        "variables": spec.variables,
        "data": data,
        "random": spec.random,
        "define": spec.define,
        "recourse": spec.recourse,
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
    tables: Mapping[str, Array | Table],
    parameters: Parameters,
    limits: Limits,
    warnings: list[str],
) -> Iterator[tuple[Source, list[Labels | None]]]:
    """Each with the labels of its axes."""
    room = limits.variables
    for name, entry in spec.random.items():
        path = f"random.{name}"
        room -= math.prod(shape_of(entry.size) or [0])
        if room < 0:
            raise invalid(f"{path}.size", f"passes the limit of {limits.variables} random values.")
        source: Source
        if entry.distribution is not None:
            entry, labels = parameters.distribution(name, entry)
            source = distribution_source(name, entry)
        elif entry.values is not None or entry.has_table:
            source, labels = finite_source(name, spec, tables.get(path), parameters, warnings)
        elif entry.sampler is not None:
            source, labels = simulator_source(name, entry.sampler, samplers), []
        else:
            assert scenarios is not None, "binding refuses columns without a table"
            source = columns_source(name, entry.column is not None, scenarios)
            labels = [tuple(source.labels)]
        shape = shape_of(entry.size)
        if shape and math.prod(shape) != source.size:
            raise invalid(f"{path}.size", f"is {entry.size}, but {source.size} values came.")
        if shape and len(shape) == 2:
            source, labels = replace(source, shape=shape), labels if len(labels) == 2 else []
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
        entry, axes[name] = parameters.variable(name, entry, like)
        shape = tuple(axis.size for axis in axes[name])
        if first + math.prod(shape) > limits.variables:
            message = f"takes the problem past the limit of {limits.variables} variables."
            raise invalid(f"variables.{name}.size", message)
        labels = [axis.labels for axis in axes[name]]
        variables.append(make_variable(name, entry, first, shape, labels))
        first = variables[-1].span.stop
    return Domain(variables)


def _like(
    path: str,
    entry: VariableSpec,
    random: Mapping[str, tuple[Axis, ...]],
    parameters: Parameters,
    data: Collection[str],
) -> Axes:
    def axes_of(name: str, shape: tuple[int, ...] | None) -> Axes:
        if normal(name) in random:
            return random[normal(name)]
        if name in data:
            return parameters.like(f"{path}.like", name, shape)
        message = f"'{shorten(name)}' is not a name under random or data."
        raise invalid(f"{path}.like", message + suggestion(name, [*random, *data]))

    if entry.like is None:
        return ()
    if isinstance(entry.like, str):
        axes = axes_of(entry.like, shape_of(entry.size))
    elif len(axes := tuple(a for name in entry.like for a in axes_of(name, (1,))[:1])) < 2:
        raise invalid(
            f"{path}.like", "needs two vectors: one for the rows, and one for the columns."
        )
    if shape_of(entry.size) not in (None, shape := tuple(axis.size for axis in axes) or (1,)):
        sizes = " by ".join(map(str, shape))
        message = f"is {entry.size}, but {shorten(repr(entry.like))} has {sizes} elements."
        raise invalid(f"{path}.size", f"{message} Leave one of size and like out.")
    return axes
