"""Bounds and distributions' parameters, which may be expressions in `data` or carry labels."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tailbound.errors import invalid, shorten
from tailbound.limits import Limits
from tailbound.problem.data import Constant, Data, Sheet, unlabelled
from tailbound.problem.expressions.node import Refusal
from tailbound.problem.expressions.syntax import names_in, normal
from tailbound.problem.labels import Axis, Labels, Matcher, Rank, owner
from tailbound.problem.language import Language
from tailbound.problem.spec import ProblemSpec, RandomSpec, VariableSpec
from tailbound.problem.translate import Translator

VECTOR_KEYS, NUMBER_KEYS = ("lower", "upper", "start"), ("sum", "max_norm")
CENTRES = ("mean", "loc")  # the parameters whose labels a distribution takes, if they have any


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
        value = translator.algebra.as_vector(translator.expression(path, text))
        return Constant(value.node.array, value.axes)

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

    def _leading(self, path: str, name: str, constants: list[Constant], rank: Rank) -> Axis | None:
        """The axis that something with no labels of its own takes from its parameters."""
        axes = [constant.axes[0] for constant in constants if constant.axes]
        axis = next((axis for axis in axes if axis.labels), next(iter(axes), None))
        if axis is None:
            return None
        with _at(path):
            self._matcher.settle(axis)
        return Axis(axis.size, axis.labels, owner(name), rank)

    def distribution(self, name: str, entry: RandomSpec) -> tuple[RandomSpec, Labels | None]:
        """With numbers for its parameters, and their labels."""
        path, given = f"random.{name}", entry.model_extra or {}
        keys = sorted(
            (k for k in given if not _is_literal(given[k])), key=lambda k: k not in CENTRES
        )
        if not keys:
            return entry, None
        constants = {key: self._constant(f"{path}.{shorten(key)}", given[key]) for key in keys}
        axis = self._leading(path, name, list(constants.values()), Rank.RANDOM)
        numbers = {
            key: self._along(f"{path}.{key}", axis, each) if axis else each.array.tolist()
            for key, each in constants.items()
        }
        return entry.model_copy(update=numbers), axis.labels if axis else None

    def rows_of(self, path: str, name: str) -> Axis | None:
        """For `like`: the first axis of an entry under `data`."""
        entry = self._data.get(name)
        if isinstance(entry, Sheet) and entry.labels and len(entry.labels) > 1:
            return Axis(len(entry.labels), entry.labels, owner(name), Rank.DATA)
        return None if entry is None else next(iter(self._evaluate(path, name).axes), None)

    def variable(
        self, name: str, entry: VariableSpec, like: Axis | None
    ) -> tuple[VariableSpec, Axis | None]:
        """With numbers for its bounds. The axis is None for a scalar."""
        path = f"variables.{name}"
        given = {key: getattr(entry, key) for key in (*VECTOR_KEYS, *NUMBER_KEYS)}
        constants = {
            key: self._constant(f"{path}.{key}", value)
            for key, value in given.items()
            if not _is_literal(value)
        }
        for key, (array, _) in constants.items():
            if array.ndim > (key in VECTOR_KEYS) and array.size > 1:
                most = "a number or a vector" if key in VECTOR_KEYS else "one number"
                mend = " Pick a column, as in assets.cap." * (array.ndim == 2)
                raise invalid(
                    f"{path}.{key}", f"has shape {array.shape}, but must be {most}.{mend}"
                )
        vectors = {k: c for k, c in constants.items() if k in VECTOR_KEYS and len(c.axes) == 1}
        numbers = {key: c.array.item() for key, c in constants.items() if key not in vectors}
        lists = (entry.lower, entry.upper, entry.labels, entry.start)
        sizes = (len(v) for v in lists if isinstance(v, list) and v)
        size = like.size if like else entry.size or next(sizes, None)
        labels = entry.labels or (like.labels if like else None)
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
