"""Plain data from YAML 1.2, with line numbers and a bound on what aliases add.

ruamel.yaml parses. Its events are put together here, so that no tag constructs an object, a key
is always text, and a limit is met before the work that it guards.
"""

import re
import warnings
from collections.abc import Iterator
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.reader import ReaderError

from tailbound.errors import Fault, InvalidInput, shorten
from tailbound.limits import Limits
from tailbound.problem.fields import printable, shown

MAX_DEPTH = 32
CHARACTERS_PER_VALUE = 16  # an alias of a long text counts as many values
CORE_TAG = "tag:yaml.org,2002:"
CORE_KINDS = ("str", "int", "float", "bool", "null", "map", "seq")
NULLS = ("", "~", "null", "Null", "NULL")
BOOLEANS = {word: word[0] in "tT" for word in ("true", "True", "TRUE", "false", "False", "FALSE")}
INTEGER = re.compile(r"[-+]?[0-9]{1,400}|0x[0-9a-fA-F]{1,300}|0o[0-7]{1,300}")
DECIMAL = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
SPECIAL = re.compile(r"[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)")

OPENS_WITH_A_LIST = re.compile(r"(?:^|: )\s*\[.*\]\s*[-+*/@<>=^≤≥.\[]")

# Where 007 or 1.10 is a name, and must keep its spelling.
NAMING_KEYS = {"labels", "like", "column", "columns", "probability", "file", "dataset", "sheet"}
NAMING_KEYS |= {"include", "exclude", "warm_start", "index", "table", "pivot"}

Path = tuple[str, ...]


def dotted(path: Path) -> str:
    return printable(".".join(shorten(part) for part in path), 400)


def duplicate_key(path: Path, first: int | None = None, line: int | None = None) -> InvalidInput:
    where = f", on lines {first} and {line}" if first != line else ""
    message = f"The key {shown(path[-1])} is a duplicate{where}. Remove or rename one of the two."
    return InvalidInput(Fault(dotted(path), message, line))


def read_yaml(text: str, limits: Limits) -> tuple[object, dict[str, int]]:
    """The document, and the line of each dotted path that starts one."""
    try:
        with warnings.catch_warnings(action="ignore"):
            builder = _Builder(YAML(typ="safe", pure=True).parse(text), limits)
            return builder.document(), builder.lines
    except MarkedYAMLError as error:
        raise _syntax_error(error, text) from None
    except ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        message = f"Line {line} holds a control character. Is this a YAML or JSON text file?"
        raise InvalidInput(Fault("", message, line)) from None
    except (YAMLError, AssertionError, ValueError, OverflowError):  # directives, escapes
        raise InvalidInput(Fault("", "This is not valid YAML 1.2.")) from None


def _syntax_error(error: MarkedYAMLError, text: str) -> InvalidInput:
    problem, context = error.problem or "", error.context or ""
    unclosed = "flow" in context or "quoted" in context or "simple key" in context
    mark = error.context_mark if unclosed and error.context_mark else error.problem_mark
    lines = text.split("\n")
    number = min(mark.line, len(lines) - 1) if mark else 0
    if "\t" in lines[number]:
        mend = "Use spaces in place of tabs."
    elif OPENS_WITH_A_LIST.search(lines[number]):
        mend = "An expression that starts with [ is taken for a list: put it in 'single quotes'."
    elif "[" in lines[number].partition("{")[2] and "flow mapping" in context:
        mend = (
            "Inside {braces}, put an expression with [ in 'single quotes', and close each bracket."
        )
    elif "simple key" in context:
        mend = "Write `key: value`, with a space after the colon."
    elif unclosed:
        mend = "Check that each bracket and quote is closed."
    else:
        mend = "Check the indentation, and quote a value that starts with a sign or holds a colon."
    message = (
        f"Line {number + 1} is not valid YAML, at {shown(lines[number].strip())}: "
        f"{printable(problem)}. {mend}"
    )
    return InvalidInput(Fault("", message, number + 1))


def _scalar(text: str) -> object:
    if INTEGER.fullmatch(text):
        return int(text, 0 if text[:2] in ("0x", "0o") else 10)
    if DECIMAL.fullmatch(text):
        return float(text)
    if SPECIAL.fullmatch(text):
        return float(text.replace(".", ""))
    return BOOLEANS.get(text, text)


def _is_name(path: Path) -> bool:
    if path == ("name",):
        return True
    depth = 1 if path[:1] in (("scenarios",), ("options",)) else 2
    return len(path) > depth and path[depth] in NAMING_KEYS


class _Builder:
    def __init__(self, stream: Iterator[Any], limits: Limits) -> None:
        self.stream = stream
        self.limits = limits
        self.lines: dict[str, int] = {}
        self.anchors: dict[str, tuple[object, int]] = {}
        self.size = 0
        self.aliased = 0
        self.line = 0

    def document(self) -> object:
        found = None
        for event in self.stream:
            if isinstance(event, events.DocumentStartEvent):
                value = self.node(next(self.stream), ())
                if found is not None and value is not None:
                    raise self.error(event, (), "A second document starts here. Give only one.")
                found = found if value is None else value
        return found

    def error(self, event: Any, path: Path, message: str) -> InvalidInput:
        return InvalidInput(Fault(dotted(path), message, event.start_mark.line + 1))

    def node(self, event: Any, path: Path) -> object:
        if isinstance(event, events.AliasEvent):
            return self.alias(event, path)
        if len(path) > MAX_DEPTH:
            raise self.error(event, path[:3], f"This is nested over {MAX_DEPTH} levels deep.")
        if event.tag is not None and event.tag.removeprefix(CORE_TAG) not in CORE_KINDS:
            raise self.error(event, path, f"The tag {shown(event.tag)} is not allowed: remove it.")
        before = self.size
        self.size += 1
        value: object
        if isinstance(event, events.ScalarEvent):
            value = self.scalar(event, path)
        elif isinstance(event, events.SequenceStartEvent):
            value = self.sequence(path)
        else:
            value = self.mapping(path)
        if event.anchor is not None:
            self.anchors[event.anchor] = value, self.size - before
        return value

    def alias(self, event: Any, path: Path) -> object:
        if event.anchor not in self.anchors:
            message = f"The alias {shown('*' + event.anchor)} has no complete &anchor above it."
            raise self.error(event, path, message)
        value, size = self.anchors[event.anchor]
        self.size += size
        self.aliased += size
        if self.aliased > (most := self.limits.yaml_alias_values):
            message = f"The aliases expand to over {most:,} values (the limit yaml_alias_values)."
            raise self.error(event, path, f"{message} Put a repeated value under `data` once.")
        return value

    def scalar(self, event: Any, path: Path) -> object:
        text: str = event.value
        self.size += len(text) // CHARACTERS_PER_VALUE
        if event.tag == CORE_TAG + "str" or (event.style and event.tag is None):
            return text
        if text in NULLS:
            return None
        return text if _is_name(path) else _scalar(text)

    def sequence(self, path: Path) -> list[object]:
        items: list[object] = []
        previous = None
        while not isinstance(event := next(self.stream), events.SequenceEndEvent):
            here = (*path, str(len(items)))
            if event.start_mark.line + 1 != self.line:
                self.line = self.lines[dotted(here)] = event.start_mark.line + 1
            items.append(self.node(event, here))
            if previous is not None and type(items[-1]) in (int, float):
                self.check_comma(previous, event, here)
            previous = event
        return items

    def check_comma(self, previous: Any, event: Any, path: Path) -> None:
        """In [1,000] or [0,05] the comma was not meant to separate two numbers."""
        touching = event.start_mark.index - previous.end_mark.index == 1
        if touching and re.match(r"0[0-9]", getattr(event, "value", "")):
            joined = shown(f"{getattr(previous, 'value', '')},{event.value}")
            mend = "Use a decimal point and no thousands separator."
            raise self.error(event, path, f"{joined} would be read as two numbers. {mend}")

    def mapping(self, path: Path) -> dict[str, object]:
        entries: dict[str, object] = {}
        lines: dict[str, int] = {}
        while not isinstance(event := next(self.stream), events.MappingEndEvent):
            if not isinstance(event, events.ScalarEvent):
                raise self.error(event, path, "A key must be a plain name.")
            key, line = event.value, event.start_mark.line + 1
            if key in lines:
                raise duplicate_key((*path, key), lines[key], line)
            self.size += 1 + len(key) // CHARACTERS_PER_VALUE
            self.line = lines[key] = self.lines[dotted((*path, key))] = line
            value = self.node(next(self.stream), (*path, key))
            if key == "<<" and not event.style:
                entries = self.merged(event, path, value) | entries
            else:
                entries[key] = value
        return entries

    def merged(self, event: Any, path: Path, value: object) -> dict[str, object]:
        entries: dict[str, object] = {}
        for source in reversed(value) if isinstance(value, list) else [value]:
            if not isinstance(source, dict):
                raise self.error(event, path, "`<<` merges a mapping, or a list of mappings.")
            entries |= source
        return entries
