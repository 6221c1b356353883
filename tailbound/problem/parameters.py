"""Bounds and distributions' parameters, which may be expressions in `data` or carry labels."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tailbound.arrays import Array
from tailbound.budget import spend
from tailbound.errors import invalid, shorten
from tailbound.limits import Limits
from tailbound.problem.data import Constant, Data, Sheet, is_symmetric, unlabelled
from tailbound.problem.distributions import MULTIVARIATE
from tailbound.problem.expressions.node import Refusal
from tailbound.problem.expressions.syntax import names_in, normal
from tailbound.problem.fields import shape_of
from tailbound.problem.labelled import Axes, Value
from tailbound.problem.labels import Axis, Labels, Matcher, Rank, owner, runs_down
from tailbound.problem.language import Language
from tailbound.problem.shaping import Shape
from tailbound.problem.spec import ProblemSpec, RandomSpec, VariableSpec
from tailbound.problem.translate import Translator

VECTOR_KEYS, NUMBER_KEYS = ("lower", "upper", "start"), ("sum", "max_norm")
CENTRES = ("mean", "loc")  # the parameters whose labels a distribution takes, if they have any
LISTED_BYTES = 48  # of a number that becomes part of the spec: in a list, and in an array again


@contextmanager
def _at(path: str) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        raise invalid(path, f"This {refusal}") from None


def _is_literal(value: object) -> bool:
    if isinstance(value, list):
        return not {str, list} & set(map(type, value)) or all(map(_is_literal, value))
    return not isinstance(value, str | Mapping)


class Parameters:
    def __init__(
        self, spec: ProblemSpec, data: Mapping[str, Data], limits: Limits, warnings: list[str]
    ) -> None:
        self._spec, self._data, self._limits = spec, data, limits
        self._matcher = Matcher(warnings)

    @cached_property
    def _translator(self) -> Translator:
        graph = Language([], None, self._limits)
        return Translator(graph, {}, self._data, self._matcher.warnings)

    def _evaluate(self, path: str, text: str) -> Constant:
        value = self._value(path, text)
        with _at(path):
            spend(LISTED_BYTES * value.node.array.size)
            return Constant(value.node.array, value.axes)

    def _value(self, path: str, text: str) -> Value:
        spec, translator = self._spec, self._translator
        defines = {normal(name): normal(each) for name, each in spec.define.items()}
        unknowns = {normal(name) for name in (*spec.variables, *spec.random)}
        needed: dict[str, str] = {}
        names = names_in(normal(text))
        for name in names:
            if name in unknowns:
                message = f"'{shorten(text)}' uses '{shorten(name)}', but only `data` works here."
                limit = " Write a limit that has variables under subject_to."
                raise invalid(path, message + limit * path.startswith("variables"))
            if name in defines and name not in needed and name not in translator.names:
                needed[name] = defines[name]
                names += names_in(defines[name])
        translator.define(needed)
        return translator.algebra.as_vector(translator.expression(path, text))

    def _constant(self, path: str, given: Any) -> Constant:
        name = path.rpartition(".")[2]
        if isinstance(given, str):
            return self._evaluate(path, given)
        if isinstance(given, list) and not _is_literal(given):
            items = [self._constant(f"{path}.{at}", item).array for at, item in enumerate(given)]
            if len({item.shape for item in items}) > 1:
                raise invalid(path, "must list items of one shape.")
            return unlabelled(name, np.array(items))
        if not isinstance(given, Mapping):
            return unlabelled(name, np.array(given, float))
        labels, cells = [tuple(given)], list(given.values())
        if isinstance(cells[0], Mapping):
            labels.append(tuple(cells[0]))
            if any(row.keys() != cells[0].keys() for row in cells):
                raise invalid(path, "must have the same labels in every row.")
            cells = [[row[label] for label in labels[1]] for row in cells]
        if not _is_literal(cells):
            return Constant(self._constant(path, cells).array, _axes(name, labels))
        return Constant(np.array(cells, float), _axes(name, labels))

    def _along(self, path: str, axis: Axis, constant: Constant) -> Any:
        """The numbers, in the order of the axis."""
        array = constant.array
        with _at(path):
            for dimension, own in enumerate(constant.axes):
                if (places := self._matcher.match(axis, own).second) is not None:
                    array = array.take(places, dimension)
        return array.tolist()

    def listed(self, path: str, given: Any) -> Constant:
        """Outcomes along the first axis, all of which are used."""
        constant = self._constant(path, given)
        with _at(path):
            for axis in constant.axes:
                self._matcher.settle(axis)
        return constant

    def along(self, path: str, given: Any, axis: Axis) -> Array:
        constant = self._constant(path, given)
        return (
            np.array(self._along(path, axis, constant))
            if len(constant.axes) == 1
            else constant.array
        )

    def _leading(self, path: str, name: str, constants: list[Constant], rank: Rank) -> Axis | None:
        """The axis that something with no labels of its own takes from its parameters."""
        axes = [constant.axes[0] for constant in constants if constant.axes]
        axis = next((axis for axis in axes if axis.labels), next(iter(axes), None))
        if axis is None:
            return None
        with _at(path):
            self._matcher.settle(axis)
        return Axis(axis.size, axis.labels, owner(name), rank)

    def _as_matrix(
        self, path: str, given: Mapping[str, Any], axes: Axes
    ) -> tuple[dict[str, Any], Axes]:
        """Each entry broadcast and flat, and the axes with any labels that the entries give."""
        constants = {k: self._constant(f"{path}.{shorten(k)}", each) for k, each in given.items()}
        for dimension, axis in enumerate(axes):
            for constant in sorted(constants.values(), key=lambda each: -len(each.axes)):
                own = constant.axes[dimension] if len(constant.axes) == 2 else None
                if own and own.labels and own.size == axis.size and not axes[dimension].labels:
                    axes = (
                        *axes[:dimension],
                        replace(axis, labels=own.labels),
                        *axes[dimension + 1 :],
                    )
        return {k: self._spread(f"{path}.{k}", c, axes) for k, c in constants.items()}, axes

    def _spread(self, path: str, constant: Constant, axes: Axes) -> Any:
        array, shape = constant.array, tuple(axis.size for axis in axes)
        if not constant.axes:
            return array.tolist()
        down = runs_down(constant.axes, axes)
        with _at(path):
            for dimension, own in enumerate(constant.axes, -len(constant.axes)):
                axis = axes[0 if down else dimension]
                if own.size > 1 and (places := self._matcher.match(axis, own).second) is not None:
                    array = array.take(places, dimension)
        try:
            return np.broadcast_to(array[:, None] if down else array, shape).ravel().tolist()
        except ValueError:
            mend = " For one value in each row, write v[:, None] or [[1], [2]]." * (array.ndim == 1)
            raise invalid(
                path, f"has shape {array.shape}, which does not fit {shape}.{mend}"
            ) from None

    def _blank(self, path: str, shape: Shape, rank: Rank) -> Axes:
        if math.prod(shape) > (limit := self._limits.variables):
            raise invalid(f"{path}.size", f"takes the problem past the limit of {limit} variables.")
        return tuple(Axis(size, None, owner(path.partition(".")[2]), rank) for size in shape)

    def distribution(self, name: str, entry: RandomSpec) -> tuple[RandomSpec, list[Labels | None]]:
        """With numbers for its parameters, flat if it is a matrix; and the labels of its axes."""
        path, given = f"random.{name}", entry.model_extra or {}
        keys = sorted(given, key=lambda key: key not in CENTRES)
        keys = [key for key in keys if not _is_literal(given[key]) or np.ndim(given[key]) == 2]
        constants = {key: self._constant(f"{path}.{shorten(key)}", given[key]) for key in keys}
        shapes = (each.array.shape for each in constants.values() if each.array.ndim == 2)
        shape = shape_of(entry.size) or next(shapes, ())
        if len(shape) == 2 and entry.distribution not in MULTIVARIATE:
            numbers, axes = self._as_matrix(path, given, self._blank(path, shape, Rank.RANDOM))
            numbers["size"] = list(shape)
            return entry.model_copy(update=numbers), [axis.labels for axis in axes]
        constants = {key: each for key, each in constants.items() if not _is_literal(given[key])}
        axis = self._leading(path, name, list(constants.values()), Rank.RANDOM)
        numbers = {
            key: self._along(f"{path}.{key}", axis, each) if axis else each.array.tolist()
            for key, each in constants.items()
        }
        return entry.model_copy(update=numbers), [axis.labels if axis else None]

    def like(self, path: str, name: str, shape: Shape | None) -> Axes:
        """The axes of an entry under `data`. Unless a size says otherwise, only its rows count
        where it is a table of records or a covariance."""
        entry = self._data[name]
        rows_only = self._holds_records(name) if shape is None else len(shape) == 1
        if rows_only and isinstance(entry, Sheet) and entry.labels and len(entry.labels) > 1:
            return (Axis(len(entry.labels), entry.labels, owner(name), Rank.DATA),)
        value = self._value(path, name)
        if len(value.axes) == 2 and shape is None:
            matrix = value.node.matrix
            rows_only |= matrix.shape[1] == 1 or (
                is_symmetric(matrix) and matrix.diagonal().min() > 0
            )
        return value.axes[:1] if rows_only else value.axes

    def _holds_records(self, name: str) -> bool:
        """Whether it has text, or the problem picks a column of it by name."""
        spec, entry = self._spec, self._data[name]
        if not isinstance(entry, Sheet):
            return False
        texts = [spec.minimize, spec.maximize, *spec.define.values(), *spec.subject_to.values()]
        texts += [str(getattr(v, key)) for v in spec.variables.values() for key in VECTOR_KEYS]
        pattern = rf"(?<![\w.]){re.escape(name)}(?:\.(\w+)|\[+\s*[\"']([^\"']*)[\"']\s*\])"
        picked = {"".join(each) for each in re.findall(pattern, " ".join(filter(None, texts)))}
        return entry.has_text or any(not entry.has_row(each) for each in picked - {"T"})

    def variable(self, name: str, entry: VariableSpec, like: Axes) -> tuple[VariableSpec, Axes]:
        """With numbers for its bounds, flat if it is a matrix."""
        path, labels = f"variables.{name}", entry.axis_labels()
        given = {key: each for key in VECTOR_KEYS if (each := getattr(entry, key)) is not None}
        nested = (np.shape(v) for v in given.values() if isinstance(v, list) and np.ndim(v) == 2)
        shape = tuple(axis.size for axis in like) or shape_of(entry.size) or tuple(map(len, labels))
        if len(shape := shape or next(nested, ())) < 2:
            entry, axis = self._vector(name, entry, next(iter(like), None))
            return entry, (axis,) if axis else ()
        axes = self._blank(path, shape, Rank.VARIABLE)
        named: Sequence[Sequence[str] | None] = [axis.labels for axis in like] or [None, None]
        named = labels if tuple(map(len, labels)) == shape else named
        axes = tuple(
            replace(a, labels=tuple(n) if n else None) for a, n in zip(axes, named, strict=True)
        )
        numbers, axes = self._as_matrix(path, given, axes)
        totals = self._vector(name, VariableSpec(sum=entry.sum, max_norm=entry.max_norm), None)[0]
        numbers |= {key: getattr(totals, key) for key in NUMBER_KEYS}
        return entry.model_copy(update=numbers), axes

    def _vector(
        self, name: str, entry: VariableSpec, like: Axis | None
    ) -> tuple[VariableSpec, Axis | None]:
        """The axis is None for a scalar."""
        path = f"variables.{name}"
        given = {key: getattr(entry, key) for key in (*VECTOR_KEYS, *NUMBER_KEYS)}
        constants = {
            key: self._constant(f"{path}.{key}", value)
            for key, value in given.items()
            if not _is_literal(value) or np.ndim(value) == 2
        }
        for key, (array, _) in constants.items():
            if array.ndim > (key in VECTOR_KEYS) and array.size > 1:
                most = "a number or a vector" if key in VECTOR_KEYS else "one number"
                mend = " Pick a column, as in assets.cap, or give size: [m, n]." * (array.ndim == 2)
                raise invalid(
                    f"{path}.{key}", f"has shape {array.shape}, but must be {most}.{mend}"
                )
        vectors = {k: c for k, c in constants.items() if k in VECTOR_KEYS and len(c.axes) == 1}
        numbers = {key: c.array.item() for key, c in constants.items() if key not in vectors}
        lists = (entry.lower, entry.upper, entry.labels, entry.start)
        sizes = (len(v) for v in lists if isinstance(v, list) and v)
        size = like.size if like else (shape_of(entry.size) or [next(sizes, None)])[0]
        labels = next(iter(entry.axis_labels()), like.labels if like else None)
        axis = None if size is None else Axis(size, None, owner(name), Rank.VARIABLE)
        if axis and labels and len(labels) == size:
            axis = replace(axis, labels=tuple(labels))
        elif taken := self._leading(path, name, list(vectors.values()), Rank.VARIABLE):
            axis = taken if size in (None, taken.size) else axis
        if axis is not None:
            numbers |= {key: self._along(f"{path}.{key}", axis, c) for key, c in vectors.items()}
        if (radius := float(numbers.get("max_norm", entry.max_norm) or 0)) < 0:
            raise invalid(f"{path}.max_norm", f"Must be at least 0, not {radius:g}.")
        return entry.model_copy(update=numbers) if numbers else entry, axis


def _axes(name: str, labels: list[Labels]) -> tuple[Axis, ...]:
    return tuple(Axis(len(each), each, owner(name), Rank.DATA) for each in labels)
