"""What a user can say about a table file where detection is not enough."""

import codecs
import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, FiniteFloat

DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "pipe": "|"}
DECIMALS = {"point": ".", "dot": ".", "comma": ","}
AFTER_READING = ("drop_incomplete", "index", "missing", "transpose", "returns")
NOT_CHARACTER_SETS = {"idna", "punycode", "raw-unicode-escape", "unicode-escape", "undefined"}


def as_text(value: object) -> object:
    """A bare number where text is expected stands for its own spelling."""
    if isinstance(value, str) and not value.isascii() and re.search("[\ud800-\udfff]", value):
        raise ValueError("This text holds half of a surrogate pair, which is no character.")
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def not_boolean(value: object) -> object:
    if isinstance(value, bool) or getattr(value, "dtype", None) == "bool":
        raise ValueError(f"Expected a number, not {str(value).lower()}.")
    return value


def _listed(value: object) -> object:
    return [value] if isinstance(value, str | int | float) else value


def _delimiter(value: str) -> str:
    value = DELIMITERS.get(value.lower(), value)
    if len(value) != 1 or value not in ",;\t |:~^!&":
        raise ValueError("Use comma, semicolon, tab, space, pipe, or one of the signs : ~ ^ ! &.")
    return value


def _decimal(value: object) -> object:
    return DECIMALS.get(value.lower(), value) if isinstance(value, str) else value


def _encoding(value: str) -> str:
    try:
        name = codecs.lookup(value).name
        if name not in NOT_CHARACTER_SETS and "a".encode(name):
            return name
    except (LookupError, ValueError):
        pass
    raise ValueError("This is no known encoding. Use one such as utf-8, utf-16, cp1252 or gbk.")


Text = Annotated[str, BeforeValidator(as_text)]
Names = Annotated[list[Text], Field(fail_fast=True), BeforeValidator(_listed)]
Codes = Annotated[
    list[Annotated[FiniteFloat, BeforeValidator(not_boolean)]],
    Field(max_length=100),
    BeforeValidator(_listed),
]
RowCount = Annotated[int, Field(ge=0, le=10_000), BeforeValidator(not_boolean)]


class ReadOptions(BaseModel):
    """Each key is an upload parameter, and a key under `scenarios` or beside a `data` file."""

    model_config = ConfigDict(extra="forbid")

    encoding: Annotated[Text, AfterValidator(_encoding)] | None = Field(
        default=None, description="The text's encoding, such as cp1252."
    )
    delimiter: Annotated[str, AfterValidator(_delimiter)] | None = Field(
        default=None, description="What separates cells: comma, semicolon, tab, space or pipe."
    )
    decimal: Annotated[Literal[".", ","], BeforeValidator(_decimal)] | None = Field(
        default=None, description="The decimal mark, also spelt point or comma."
    )
    header: bool | None = Field(default=None, description="Whether the first row holds names.")
    skip_rows: RowCount | None = Field(default=None, description="Rows above the table.")
    skip_footer: RowCount | None = Field(
        default=None, description="Rows below the table, not counting blank ones."
    )
    sheet: Text | None = Field(default=None, description="The name of a workbook's sheet.")
    table: Text | None = Field(
        default=None, description="Which of several tables in the file: its number or its title."
    )
    include: Names | None = Field(
        default=None, description="Columns that are data, though they look like dates or an index."
    )
    exclude: Names | None = Field(default=None, description="Columns to leave out.")
    drop_incomplete: bool | None = Field(
        default=None, description="Drop each row that lacks a finite number in a column in use."
    )
    index: Text | None = Field(default=None, description="The column that labels the rows.")
    missing: Codes | None = Field(default=None, description="Numbers that mean no value.")
    transpose: bool | None = Field(default=None, description="Whether scenarios are in columns.")
    returns: Literal["simple", "log"] | None = Field(
        default=None, description="The columns are prices: use their returns as scenarios."
    )

    def read_options(self) -> "ReadOptions":
        """These keys alone, from a section of a problem that has others too."""
        given = {key: getattr(self, key) for key in ReadOptions.model_fields}
        return ReadOptions(**{key: value for key, value in given.items() if value is not None})


class Pivot(BaseModel):
    """A long table, with one value in each row."""

    model_config = ConfigDict(extra="forbid")

    index: Text = Field(description="The column that tells the scenario.")
    columns: Text = Field(description="The column that tells which of its values this is.")
    values: Names = Field(min_length=1, description="The column of values, or several.")


class TableOptions(ReadOptions):
    """All that a problem can say about a table."""

    pivot: Pivot | None = None

    def read_options(self) -> ReadOptions:
        options = super().read_options()
        if self.pivot is not None:  # these name columns that the file does not have yet
            options.include = options.exclude = None
        return options

    def over(self, upload: ReadOptions) -> Self:
        """With the upload's choice for each of the keys that apply after reading."""
        kept = {key: getattr(upload, key) for key in AFTER_READING if getattr(self, key) is None}
        kept = {key: value for key, value in kept.items() if value is not None}
        return self.model_copy(update=kept) if kept else self
