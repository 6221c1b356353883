"""The lines of an MPS-like file, as sections of fields."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from tailbound.errors import Fault, InvalidInput, shorten, suggestion
from tailbound.problem.fields import printable
from tailbound.tables.encoding import marked_encoding

T = TypeVar("T")
Line = tuple[int, list[str]]  # its number, and its fields
FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
WITH_LONE_WORDS = ("OBJSENSE", "OBJNAME", "PERIODS")
LARGEST = 1e30  # from which a bound is none


class Malformed(Exception):
    """What is wrong with the line that is being read."""


@dataclass(frozen=True)
class Section:
    line: int
    name: str
    options: list[str]  # the rest of its heading, in capitals
    lines: list[Line]


@dataclass
class File:
    name: str
    content: bytes
    fixed: bool = False  # fields are told by their columns, so names may hold blanks

    @cached_property
    def lines(self) -> list[str]:
        try:
            text = self.content.decode(marked_encoding(self.content) or "utf-8")
        except UnicodeDecodeError:
            text = self.content.decode("latin-1")
        text = text.lstrip("\ufeff").rstrip("\x1a")
        return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")

    def fault(self, line: int, message: str) -> InvalidInput:
        message = f"Line {line}: {message}{'' if message.endswith('?') else '.'}"
        return InvalidInput(Fault(printable(self.name), printable(message, 600), line))

    def sections(self, known: Collection[str], refused: Mapping[str, str]) -> list[Section]:
        """Up to ENDATA. `refused` says what each section is that cannot be solved."""
        found: list[Section] = []
        for number, text in enumerate(self.lines, 1):
            fields = text.split()
            if not fields or fields[0][0] == "*":
                continue
            if not (text[0].isspace() and found and len(fields) > 1):
                word, last = fields[0].upper(), found[-1].name if found else ""
                if word == "ENDATA":
                    return found
                if word in refused:
                    message = f"{word} holds {refused[word]}, which are not supported"
                    raise self.fault(number, message)
                if word in known and not (word == "RHS" and fields[2:]):
                    found.append(Section(number, word, [each.upper() for each in fields[1:]], []))
                    continue
                if not found or (len(fields) == 1 and last not in WITH_LONE_WORDS):
                    hint = suggestion(word, known) or f" The sections are {', '.join(known)}"
                    raise self.fault(number, f"'{shorten(fields[0], 40)}' is not a section.{hint}")
            found[-1].lines.append(
                (number, self._fields(text) if self.fixed or "$" in text else fields)
            )
        message = "the file ends without ENDATA, so it may have been cut short"
        raise self.fault(len(self.lines), message)

    def _fields(self, text: str) -> list[str]:
        """From the third on, $ begins a comment."""
        fields = [text[a:b].strip() for a, b in FIXED_FIELDS] if self.fixed else text.split()
        fields = list(filter(None, fields))
        comments = (at for at, field in enumerate(fields) if at > 1 and field[0] == "$")
        return fields[: next(comments, None)]

    def read(self, section: Section, reader: Callable[[int, list[str]], None]) -> None:
        """Hand it each line."""
        line = section.line
        try:
            for line, fields in section.lines:
                reader(line, fields)
        except Malformed as error:
            raise self.fault(line, str(error)) from None


def in_either_format(file: File, read: Callable[[File], T]) -> T:
    """Free format reads every fixed file too, unless its names hold blanks."""
    try:
        return read(file)
    except InvalidInput as free:
        try:
            return read(File(file.name, file.content, fixed=True))
        except InvalidInput as fixed:
            further = (fixed.errors[0].line or 0) > (free.errors[0].line or 0)
            raise (fixed if further else free) from None


def number(text: str, infinite: bool = False) -> float:
    try:
        value = float(text)
    except ValueError:
        try:
            value = float(text.upper().replace("D", "E"))  # Fortran's
        except ValueError:
            value = math.nan
    if abs(value) < LARGEST and "_" not in text:
        return value
    if infinite and abs(value) >= LARGEST:
        return math.copysign(math.inf, value)
    wanted = "a number below 1e30" if abs(value) >= LARGEST else "a number"
    raise Malformed(f"expected {wanted}, not '{shorten(text, 40)}'")


def pairs(fields: list[str]) -> Iterator[tuple[str, str]]:
    """One or two of a name and a number."""
    if len(fields) not in (2, 4):
        raise Malformed("expected a row's name and a number, once or twice")
    return zip(fields[::2], fields[1::2], strict=True)


class Names(dict[str, int]):
    """The places of rows or of columns. A name in another case will do, if only one fits."""

    def __init__(self, kind: str) -> None:
        self.kind, self._known, self._folded = kind, 0, dict[str, int | None]()

    def find(self, name: str) -> int | None:
        if name in self:
            return self[name]
        if self._known != len(self):
            self._known, self._folded = len(self), {}
            for each, place in self.items():
                self._folded[each.casefold()] = None if each.casefold() in self._folded else place
        return self._folded.get(name.casefold())

    def place(self, name: str) -> int:
        if (found := self.find(name)) is None:
            hint = suggestion(name, list(self)[:5000])
            raise Malformed(
                f"the core has no {self.kind} '{shorten(name, 40)}'{hint and '.' + hint}"
            )
        return found
