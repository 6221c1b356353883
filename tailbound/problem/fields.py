"""The kinds of value in a problem document, and what is said when one is wrong."""

import math
import re
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Annotated, Any

from pydantic import BeforeValidator, Discriminator, Field, PlainSerializer, Tag, WithJsonSchema
from pydantic_core import PydanticCustomError

from tailbound.errors import shorten
from tailbound.tables.options import as_text, not_boolean

FORMULA = re.compile(r"[^\W\d]|[\d)] ?[*/] ?[\d(]")  # a name, or arithmetic such as 1/3
NOT_A_FORMULA = re.compile(r"(?i)[-+]?(\.?(nan|inf|infinity)|[\d.,]+(e\+?\d+| ?[^\W\d]*))")


class Mistake(ValueError):
    """A validator's complaint, about the part that `at` leads to from the value that it checks."""

    def __init__(self, message: str, *at: object) -> None:
        super().__init__(message)
        self.at = at


def mistake(message: str, *at: object) -> PydanticCustomError:
    context = {"at": [printable(part) for part in at], "message": printable(message, 600)}
    return PydanticCustomError("mistake", "{message}", context)


def printable(value: object, length: int = 120) -> str:
    """Text that is short, and valid UTF-8 even if it held half a surrogate pair."""
    return shorten(str(value), length).encode(errors="backslashreplace").decode()


def shown(value: object) -> str:
    """A value as its author would know it."""
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, str):
        return repr(shorten(value, 60))
    if isinstance(value, int) and abs(value) > 10**30:
        return "a number of over 30 digits"
    if isinstance(value, Real):
        return str(value)
    kinds: dict[type, str] = {dict: "a mapping", list: "a list", tuple: "a list"}
    return kinds.get(type(value), f"a value of type {type(value).__name__}")


def plain(value: Any) -> Any:
    """Arrays, series, tuples and NumPy's scalars as Python's own lists and numbers."""
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    if hasattr(value, "tolist"):
        return value.tolist()
    return list(value) if isinstance(value, tuple | range) else value


def _mend(text: str) -> str:
    if text.rstrip().endswith("%"):
        return " Write a share as a fraction: 0.05 for 5%."
    if "," in text:
        return " Use a decimal point and no thousands separator; a list goes in [brackets]."
    return " Names and formulas do not work here: write the number itself."


def to_float(value: object) -> float:
    if isinstance(value, bool) or (not hasattr(value, "__float__") and not isinstance(value, str)):
        raise Mistake(f"Expected a number, not {shown(value)}.")
    try:
        return float(value.lower().replace(".inf", "inf") if isinstance(value, str) else value)
    except OverflowError:
        raise Mistake("This number is too large: the most is about 1.8e308.") from None
    except (ValueError, TypeError):
        raise Mistake(f"Expected a number, not {shown(value)}.{_mend(str(value))}") from None


def finite(value: object) -> float:
    number = value if type(value) is float else to_float(value)
    if not math.isfinite(number):
        raise Mistake(f"Expected a finite number, not {number}.")
    return number


def _bound(absent: float, value: object) -> float:
    number = absent if value is None else to_float(value)
    if math.isnan(number):
        raise Mistake("A bound cannot be NaN. For no bound, write null.")
    return number


def or_formula(leaf: Callable[[object], object], value: object) -> object:
    """Text that is no number may be an expression in `data`."""
    try:
        return leaf(value)
    except Mistake:
        text = value.strip() if isinstance(value, str) else ""
        if FORMULA.search(text) and not NOT_A_FORMULA.fullmatch(text):
            return printable(text, 100_000)
        raise


def _parameter(value: object) -> object:
    """A distribution's parameter. What a word or a null means is the distribution's matter."""
    if value is None or (type(value) is int and abs(value) < 2**63):
        return value
    try:
        return to_float(value)
    except Mistake:
        if isinstance(value, str):
            return printable(value, 1000)
        raise


def _cell(value: object) -> object:
    return (
        printable(value, 1000)
        if isinstance(value, str)
        else value
        if value is None
        else to_float(value)
    )


def _nested(value: object, leaf: Callable[[object], object], depth: int) -> object:
    value = plain(value)
    if not isinstance(value, list):
        return leaf(value)
    if depth == 0:
        raise Mistake("Expected a number, not a list: the lists are nested too deeply.")
    items: list[object] = []
    try:
        for item in value:
            items.append(leaf(item) if type(item) is float else _nested(item, leaf, depth - 1))
    except Mistake as error:
        raise Mistake(str(error), len(items), *error.at) from None
    _check_even(items)
    return items


def _check_even(rows: list[object]) -> None:
    if list not in set(map(type, rows)):
        return
    sizes = [f"a list of {len(row)}" if isinstance(row, list) else "one value" for row in rows]
    for at, size in enumerate(sizes):
        if size != sizes[0]:
            raise Mistake(
                f"The rows are ragged: row {at + 1} is {size}, but row 1 is {sizes[0]}. "
                "Give every row the same length.",
                at,
            )


def nested(leaf: Callable[[object], object], depth: int, value: object, *at: object) -> object:
    """A value, or even lists of them at most `depth` deep, each passed through `leaf`."""
    try:
        return _nested(value, leaf, depth)
    except Mistake as error:
        raise mistake(str(error), *at, *error.at) from None


def _by_label(value: Any) -> Any:
    """A pandas series or frame as a mapping, unless its index only numbers the rows."""
    if not hasattr(value, "iloc"):
        return value
    from tailbound.tables.frames import is_plain_range, label_of  # imports Polars

    axes = [axis for axis in value.axes if not is_plain_range(axis)]
    if not axes or (len(axes) < value.ndim and len(set(value.shape)) > 1):
        return value.iloc[:, 0].pipe(_by_label) if value.shape[1:] == (1,) else value
    rows, columns = ([label_of(label) for label in axis] for axis in (axes[0], axes[-1]))
    if len(set(rows)) < len(rows) or len(set(columns)) < len(columns):
        raise mistake("A label is repeated. Keep one of each.")
    cells = plain(value)
    if value.ndim == 2:
        cells = [dict(zip(columns, row, strict=True)) for row in cells]
    return dict(zip(rows, cells, strict=True))


def labelled(leaf: Callable[[object], object], depth: int, value: object, *at: object) -> object:
    """As `nested`, or with mappings by label in place of the lists."""
    value = _by_label(value)
    if not isinstance(value, Mapping):
        return nested(leaf, depth, value, *at)
    if not value or not depth:
        raise mistake(f"Expected a number, not {'a' if value else 'an empty'} mapping.", *at)
    entries = {
        printable(key, 1000): labelled(
            leaf, depth - 1 if isinstance(item, Mapping) else 0, item, *at, key
        )
        for key, item in value.items()
    }
    if len({isinstance(item, dict) for item in entries.values()}) > 1:
        raise mistake("Give every label one value, or every label a mapping.", *at)
    return entries


def _datum(value: object) -> object:
    """A cell of labelled data, where text may name a group."""
    return _cell(value) if not isinstance(value, float) or math.isfinite(value) else None


def for_json(value: Any) -> Any:
    """JSON has no infinity, so it travels as text."""
    if isinstance(value, dict):
        return {key: for_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [for_json(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _size(value: object) -> object:
    value = plain(value)
    if isinstance(value, list) and len(value) not in (1, 2):
        raise mistake("A size is one number, or [rows, columns].")
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def one_or_several(value: object) -> str:
    return "(several)" if isinstance(value, list) else "(one)"


def shape_of(size: int | list[int] | None) -> tuple[int, ...] | None:
    return None if size is None else (size,) if isinstance(size, int) else tuple(size)


def _rows(value: object) -> object:
    rows = nested(_cell, 2, value)
    if isinstance(rows, list) and rows and not isinstance(rows[0], list):
        return [[cell] for cell in rows]
    return rows


def _expression(value: object) -> object:
    if value is None:
        raise mistake("The expression is missing.")
    if isinstance(value, list | dict):
        raise mistake(
            f"Expected one expression, not {shown(value)}. "
            "If it starts with a bracket or holds a colon, put it in quotes."
        )
    return as_text(plain(value))


def _elements(leaf: Callable[[object], object]) -> BeforeValidator:
    return BeforeValidator(partial(labelled, partial(or_formula, leaf), 2))


ELEMENT = {"type": ["number", "string", "null"]}
ELEMENTS: dict[str, Any] = {
    "anyOf": [
        {"type": "number"},
        {"type": "string", "enum": ["inf", "-inf"]},
        {"type": "string", "description": "An expression in `data`"},
        {"type": "array", "items": ELEMENT},
        {"type": "array", "items": {"type": "array", "items": ELEMENT}},
        {"type": "object", "additionalProperties": ELEMENT},
        {
            "type": "object",
            "additionalProperties": {"type": "object", "additionalProperties": ELEMENT},
        },
    ]
}
parameter = partial(labelled, _parameter, 2)
constant = partial(nested, finite, 2)
ONE_NUMBER = BeforeValidator(partial(nested, finite, 0))
AS_JSON = PlainSerializer(for_json, when_used="json")

Positive = Annotated[float, Field(gt=0), ONE_NUMBER]
NonNegative = Annotated[float, Field(ge=0), ONE_NUMBER]
Count = Annotated[int, Field(ge=1), BeforeValidator(not_boolean)]
Size = Annotated[
    Annotated[Count, Tag("(one)")]
    | Annotated[list[Count], Field(min_length=2, max_length=2), Tag("(several)")],
    Discriminator(one_or_several),
    BeforeValidator(_size),
]
ByLabel = Annotated[dict[str, Any], BeforeValidator(partial(labelled, _datum, 2))]
Formula = Annotated[float | str, BeforeValidator(partial(nested, partial(or_formula, finite), 0))]
Vector = list[float | str] | dict[str, float | str]
Elements = Annotated[
    float | str | Vector | list[Vector] | dict[str, Vector], AS_JSON, WithJsonSchema(ELEMENTS)
]
Numbers = Annotated[Elements, _elements(finite)]
Lower = Annotated[Elements, _elements(partial(_bound, -math.inf))]
Upper = Annotated[Elements, _elements(partial(_bound, math.inf))]
Listed = Annotated[
    Any,
    BeforeValidator(partial(labelled, partial(or_formula, finite), 3)),
    WithJsonSchema({"type": ["array", "object", "string"]}),
]
Rows = Annotated[list[list[float | str | None]], BeforeValidator(_rows), AS_JSON]
Expression = Annotated[str, BeforeValidator(_expression)]
