"""From the bytes of a problem file to a checked form, with errors that say where and why."""

import json
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from pydantic import ValidationError

from tailbound.errors import Fault, InvalidInput, invalid, suggestion
from tailbound.limits import Limits
from tailbound.problem.fields import printable, shown
from tailbound.problem.spec import UNION_TAGS, ProblemSpec
from tailbound.problem.yaml_reader import dotted, duplicate_key, read_yaml
from tailbound.tables.encoding import decode

MAX_FAULTS = 8
MAX_LOCATED_JSON = 2**18  # lines in JSON come from a second, slow reading as YAML
NO_BREAK = re.compile(r"(?:^|(?<=[:,-]))[ \xa0]*\xa0", re.MULTILINE)
FENCE = re.compile(r"\A\s*```\w*(?=\n)|^```\s*\Z", re.MULTILINE)  # copied from Markdown
EXPECTED = {
    "int_type": "a whole number",
    "int_parsing": "a whole number",
    "int_from_float": "a whole number",
    "bool_type": "true or false",
    "bool_parsing": "true or false",
    "model_type": "a mapping",
    "float_parsing": "a number",
    "float_type": "a number",
    "string_type": "text",
    "list_type": "a list such as [a, b]",
}
COMPARISONS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


@dataclass(frozen=True)
class Document:
    data: dict[str, Any]
    _lines: Callable[[], Mapping[str, int]] = field(default=dict, repr=False)

    def locate(self, error: InvalidInput) -> InvalidInput:
        """The same error, each fault with the line of its path or of the nearest one above."""
        lines = self._lines()
        return InvalidInput(
            *(replace(fault, line=fault.line or _line(lines, fault.path)) for fault in error.errors)
        )


def _line(lines: Mapping[str, int], path: str) -> int | None:
    path = path if path in lines else re.sub(r"\[(\d+)\]", r".\1", path)
    while path and path not in lines:
        path = path.rpartition(".")[0]
    return lines.get(path)


def parse_document(content: bytes, limits: Limits = Limits()) -> Document:
    """Read YAML 1.2 or JSON, in any ordinary encoding."""
    _check_size(len(content), "bytes", "request_bytes", limits)
    try:
        text = decode(content).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        message = f"Line {line} is not valid {error.encoding} text. Save the file as UTF-8."
        raise InvalidInput(Fault("", message, line)) from None
    text = FENCE.sub("", text) if "```" in text else text
    _check_size(text.count(",") + text.count("["), "values", "document_values", limits)
    data, lines = _read_json(text, limits) if re.match(r"\s*\{", text) else _read(text, limits)
    if not isinstance(data, dict):
        found = "it is empty" if data is None else f"it is {shown(data)}"
        raise invalid("", f"A problem has keys such as `variables:` and `minimize:`, but {found}.")
    return Document(data, lines)


def _check_size(size: int, unit: str, limit: str, limits: Limits) -> None:
    if size > (most := getattr(limits, limit)):
        json_too = ", or write the problem as JSON" if limit == "yaml_bytes" else ""
        raise invalid(
            "",
            f"The document has {size:,} {unit}, over the {most:,} of the limit {limit}. "
            f"Put large tables and matrices in files or datasets{json_too}.",
        )


Reading = tuple[object, Callable[[], Mapping[str, int]]]


def _read(text: str, limits: Limits) -> Reading:
    _check_size(len(text), "characters", "yaml_bytes", limits)
    # Text pasted from a web page often has no-break spaces where YAML needs plain ones.
    data, lines = read_yaml(NO_BREAK.sub(lambda match: " " * len(match[0]), text), limits)
    return data, lambda: lines


def _read_json(text: str, limits: Limits) -> Reading:
    def as_yaml() -> Reading:
        return _read(text.replace("\t", " "), limits)

    def lines() -> Mapping[str, int]:
        with suppress(InvalidInput):
            return as_yaml()[1]() if len(text) <= MAX_LOCATED_JSON else {}
        return {}

    try:
        return json.loads(text, object_pairs_hook=_unique), lines
    except json.JSONDecodeError as error:
        if not re.match(r'\s*\{\s*"', text):  # YAML's flow style opens with a brace too
            return as_yaml()
        if re.match(r"\s*[\]}]", text[error.pos :].removeprefix(",")):  # a trailing comma
            with suppress(InvalidInput):
                return as_yaml()
        near = shown(text[max(error.pos - 20, 0) : error.pos + 30].strip())
        message = f"Line {error.lineno} is not valid JSON, near {near}: {error.msg}."
        raise InvalidInput(Fault("", message, error.lineno)) from None
    except InvalidInput as error:
        if len(text) <= MAX_LOCATED_JSON:
            _raise_located_duplicate(as_yaml)
        raise error from None
    except RecursionError:
        raise invalid("", "The JSON is nested too deeply.") from None
    except ValueError:
        raise invalid("", "The JSON holds a number with too many digits.") from None


def _raise_located_duplicate(read: Callable[[], Reading]) -> None:
    try:
        read()
    except InvalidInput as error:
        if error.errors[0].path:
            raise


def _unique(pairs: list[tuple[str, object]]) -> dict[str, object]:
    entries: dict[str, object] = {}
    for key, value in pairs:
        if key in entries:
            raise duplicate_key((key,))
        entries[key] = value
    return entries


def parse_spec(data: object, limits: Limits = Limits()) -> ProblemSpec:
    """Check the form of a problem."""
    _check_entries(data, limits)
    try:
        return ProblemSpec.model_validate(data)
    except ValidationError as error:
        raise explained(error) from None


def _check_entries(data: object, limits: Limits) -> None:
    """Refuse an overlong section before a model is made for each of its entries."""
    sections = dict.fromkeys(("data", "random", "define"), "expression_nodes")
    sections |= {"variables": "variables", "subject_to": "constraints"}
    for section, limit in sections.items():
        entries = data.get(section) if isinstance(data, Mapping) else None
        if isinstance(entries, Mapping) and len(entries) > (most := getattr(limits, limit)):
            raise invalid(
                section,
                f"There are {len(entries):,} entries, over the {most:,} of the limit {limit}. "
                "Use vectors in place of many scalars.",
            )


def explained(error: ValidationError) -> InvalidInput:
    """Pydantic's errors in our words, for a problem or any model that holds our sections."""
    return InvalidInput(*map(_fault, error.errors(include_url=False)[:MAX_FAULTS]))


def _fault(error: Mapping[str, Any]) -> Fault:
    steps = (*error["loc"], *error.get("ctx", {}).get("at", ()))
    path = tuple(str(step) for step in steps if step not in UNION_TAGS and step != "[key]")
    return Fault(dotted(path), printable(_message(error), 600))


def _message(error: Mapping[str, Any]) -> str:
    kind, context, given = error["type"], error.get("ctx", {}), error["input"]
    if kind in EXPECTED:
        return f"Expected {EXPECTED[kind]}, not {shown(given)}."
    for key, words in COMPARISONS.items():
        if key in context:
            return f"Must be {words} {context[key]:g}, not {shown(given)}."
    if kind == "literal_error":
        choices = re.findall(r"'([^']*)'", context["expected"])
        near = suggestion(given, choices) if isinstance(given, str) else ""
        return f"Expected {context['expected']}, not {shown(given)}.{near}"
    if kind == "extra_forbidden":
        return "This key is unknown here."
    if kind == "missing":
        return "This key is required."
    message = str(error["msg"]).removeprefix("Value error, ")
    return message if message.endswith((".", "?")) else f"{message}."
