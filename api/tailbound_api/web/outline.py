"""What the page's editor needs to know of a problem that may be unfinished, and its one edit."""

import re
import sys
from contextlib import suppress
from itertools import islice
from typing import Any

from pydantic import BaseModel, Field, ValidationError

from tailbound.errors import InvalidInput, invalid
from tailbound.limits import Limits
from tailbound.problem.document import Document, parse_document
from tailbound.tables.encoding import code_page, decode
from tailbound.tables.options import TableOptions
from tailbound_api.web.writing import inline, quoted

FILE_KEY = re.compile(r"""\bfile["']?\s*:\s*""")
QUOTED = re.compile(r'"(?:[^"\\\n]|\\.)*"' r"|'(?:[^'\n]|'')*'")
PLACES_TRIED = 4  # each costs a reading of the whole document


class ScenarioFile(BaseModel):
    name: str = Field(description="The file's name, without its folders")
    line: int | None


class Outline(BaseModel):
    file: ScenarioFile | None
    needs_table: bool = Field(description="It reads columns, and has no rows or dataset of its own")
    data_files: dict[str, ScenarioFile] = Field(description="The files under `data` and `random`")
    reading: dict[str, dict[str, Any]] = Field(
        description="The reading options of `scenarios`, and of each of those as data.NAME"
    )
    numbers: dict[str, float] = Field(description="The numbers under `data` that a sweep can vary")


def legacy_text(content: bytes) -> str:
    return content.decode(code_page(content), errors="replace")


def outline_in(content: bytes, limits: Limits) -> Outline:
    return outline_of(parse_document(content, limits))


def outline_of(document: Document) -> Outline:
    scenarios, path = _section(document, "scenarios"), _path(document)
    reads_columns = any(
        isinstance(entry, dict)
        and entry.keys() & {"column", "columns"}
        and not entry.keys() & {"file", "dataset"}
        for entry in _section(document, "random").values()
    )
    files = {
        name: (key, entry)
        for key in ("data", "random")
        for name, entry in _section(document, key).items()
        if name.isidentifier() and isinstance(entry, dict) and isinstance(entry.get("file"), str)
    }
    tables = {"scenarios": scenarios} | {f"data.{name}": own for name, (_, own) in files.items()}
    return Outline(
        file=None if path is None else ScenarioFile(name=_name(path), line=_line(document)),
        needs_table=reads_columns and not scenarios.keys() & {"dataset", "rows"},
        data_files={
            name: ScenarioFile(name=_name(entry["file"]), line=_line(document, f"{key}.{name}"))
            for name, (key, entry) in files.items()
        },
        reading={key: own for key, entry in tables.items() if (own := _reading(entry))},
        numbers={
            name: value
            for name, value in _section(document, "data").items()
            if name.isidentifier()
            and type(value) in (int, float)
            and abs(value) <= sys.float_info.max
        },
    )


def with_scenario_file(content: bytes, name: str, limits: Limits) -> str:
    """The text with `scenarios.file` set to `name`, and its comments and layout untouched.

    An edit counts only if it reads back as the same problem with the new name. Where there is no
    such edit, as when the value is an alias, the text stays as it is.
    """
    document = parse_document(content, limits)
    text, path = re.sub(r"\r\n?", "\n", decode(content)), _path(document)
    if path is None or _name(path) == name:
        return text
    wanted = document.data | {"scenarios": _section(document, "scenarios") | {"file": name}}
    written = quoted(name) if text.lstrip().startswith("{") else inline(name)
    start = sum(len(line) + 1 for line in text.split("\n")[: (_line(document) or 1) - 1])
    for key in islice(FILE_KEY.finditer(text, start), PLACES_TRIED):
        in_quotes = QUOTED.match(text, key.end())
        end = in_quotes.end() if in_quotes else key.end() + len(path)
        edited = text[: key.end()] + written + text[end:]
        with suppress(InvalidInput):
            # As text, because NaN does not equal itself.
            if repr(parse_document(edited.encode(), limits).data) == repr(wanted):
                return edited
    return text


def _reading(entry: dict[str, Any]) -> dict[str, Any]:
    """A mistake among them is left for the submission to refuse, with its line."""
    try:
        options = TableOptions(
            **{key: entry[key] for key in entry.keys() & TableOptions.model_fields}
        )
    except ValidationError:
        return {}
    return options.read_options().model_dump(exclude_none=True)


def _section(document: Document, key: str) -> dict[str, Any]:
    section = document.data.get(key)
    return section if isinstance(section, dict) else {}


def _path(document: Document) -> str | None:
    path = _section(document, "scenarios").get("file")
    return path if isinstance(path, str) else None


def _name(path: str) -> str:
    name = path.replace("\\", "/").rpartition("/")[2]
    return name.encode(errors="replace").decode()  # an escape can spell half a character


def _line(document: Document, section: str = "scenarios") -> int | None:
    return document.locate(invalid(f"{section}.file", "")).errors[0].line
