"""The problem document. These models check its form; `build_problem` checks its meaning."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    field_validator,
    model_validator,
)

from tailbound.problem.fields import (
    AS_JSON,
    ByLabel,
    Expression,
    Formula,
    Listed,
    Lower,
    Numbers,
    Rows,
    Size,
    Upper,
    constant,
    mistake,
    one_or_several,
    parameter,
    plain,
    shown,
)
from tailbound.problem.options import Options
from tailbound.problem.section import SYNONYMS, Section
from tailbound.problem.sparse_data import SparseData
from tailbound.tables.options import Names, TableOptions, Text

Sampler = Callable[[Any, int], Any]  # (numpy Generator, count) -> array
Labels = Annotated[Names, BeforeValidator(plain)]

LISTED = "List outcomes as {values: [80, 100, 400], probabilities: [0.3, 0.6, 0.1]}."
WHOLE_NUMBERS = ("integer", "int", "binary", "boolean", "bool", "discrete", "type", "vtype", "cat")


def _one_axis_or_two(value: object) -> str:
    first = value[0] if isinstance(value, list) and value else None
    return one_or_several(plain(first))


Like = Annotated[
    Annotated[Text, Tag("(one)")]
    | Annotated[list[Text], Field(min_length=2, max_length=2), Tag("(several)")],
    Discriminator(one_or_several),
    BeforeValidator(plain),
]
AxisLabels = Annotated[
    Annotated[Labels, Tag("(one)")]
    | Annotated[list[Labels], Field(min_length=2, max_length=2), Tag("(several)")],
    Discriminator(_one_axis_or_two),
    BeforeValidator(plain),
]


class VariableSpec(Section):
    example = "{size: 3, lower: 0, upper: 1}"
    advice = dict.fromkeys(
        WHOLE_NUMBERS,
        "Integer and binary variables are not supported: every variable is continuous. Leave the "
        "key out, with lower: 0 and upper: 1 for a binary one, and round the answer.",
    )

    size: Size | None = None
    like: Like | None = None
    lower: Lower | None = None
    upper: Upper | None = None
    sum: Formula | None = None
    max_norm: Formula | None = None
    labels: AxisLabels | None = None
    start: Numbers | None = None

    def axis_labels(self) -> list[list[str]]:
        """For each axis; empty where none are given."""
        given: list[Any] = self.labels or []
        return given if not given or isinstance(given[0], list) else [given]


class DataSource(Section, TableOptions):
    example = "{file: costs.csv}"

    file: Text | None = None
    dataset: Text | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self._one_of("file", "dataset")
        if self.returns is not None:
            raise mistake("`returns` belongs under `scenarios`.", "returns")
        return self


class ScenariosSpec(Section, TableOptions):
    example = "{file: returns.csv}"

    file: Text | None = None
    dataset: Text | None = None
    columns: Labels | None = None
    rows: Rows | None = None
    probability: Text | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self._one_of("file", "dataset", "rows", required=False)
        if self.columns is not None and (self.file is not None or self.dataset is not None):
            raise mistake(
                "Here `columns` names the cells of inline `rows`. To choose columns of a file, "
                "list them under `random`, as in r: {columns: [a, b]}.",
                "columns",
            )
        return self


def is_pattern(name: str) -> bool:
    return "*" in name or "?" in name


def _all_or_names(value: object) -> str:
    return "(all)" if isinstance(value, str) else "(names)"


def _selection(value: object) -> object:
    if isinstance(value, str) and is_pattern(value):
        return [value]
    if isinstance(value, str) and value.strip().lower() != "all":
        raise mistake(
            f"Expected all, a list such as [a, b] or a pattern such as 'wind_*', "
            f"not {shown(value)}. "
            "For one column, use `column`."
        )
    return "all" if isinstance(value, str) else value


Selection = Annotated[
    Annotated[Literal["all"], Tag("(all)")] | Annotated[Labels, Tag("(names)")],
    Discriminator(_all_or_names),
    BeforeValidator(_selection),
]


class RandomSpec(Section, TableOptions):
    """Columns of the scenario table, listed values, a table of its own, a distribution (its
    parameters are the extra keys) or a named sampler."""

    model_config = ConfigDict(extra="allow")
    example = "{columns: all} or {distribution: normal, loc: 0, scale: 1}"
    __pydantic_extra__: dict[Text, Annotated[Any, BeforeValidator(parameter), AS_JSON]]

    column: Text | None = None
    columns: Selection | None = None
    distribution: Text | None = None
    sampler: Text | None = None
    values: Listed = None
    probabilities: Listed = None
    file: Text | None = None
    dataset: Text | None = None
    probability: Text | None = None
    size: Size | None = None

    @property
    def has_table(self) -> bool:
        return self.file is not None or self.dataset is not None

    @classmethod
    def _takes_other_keys(cls, given: Mapping[str, object]) -> bool:
        return given.get("distribution") is not None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.distribution is not None and self.values is not None:
            raise mistake(f"Leave out `distribution`. {LISTED}", "distribution")
        columns = () if self.has_table else ("column", "columns")
        self._one_of(*columns, "values", "file", "dataset", "distribution", "sampler")
        self._one_of("column", "columns", required=False)
        self._one_of("probability", "probabilities", required=False)
        if self.probabilities is not None and self.values is None and not self.has_table:
            raise mistake(f"These need `values`. {LISTED}", "probabilities")
        for key in () if self.has_table else (*TableOptions.model_fields, "probability"):
            if getattr(self, key) is not None:
                listed = f" {LISTED}" * (key == "probability")
                raise mistake(f"This belongs under `scenarios`, or beside a `file`.{listed}", key)
        if self.columns == []:
            raise mistake("The list is empty. Name some columns, or write all.", "columns")
        sized = self.column is not None or (self.columns is not None and isinstance(self.size, int))
        if self.size is not None and sized:
            raise mistake("The columns set the size: remove `size`.", "size")
        return self


def _values_or_source(value: object) -> str:
    """A mapping is data by label unless it names a file, or seems meant to."""
    entries = value.get("sparse") if isinstance(value, Mapping) and len(value) == 1 else None
    if isinstance(value, SparseData) or isinstance(entries, Mapping):
        return "(sparse)"
    if not isinstance(value, Mapping):
        return "(source)" if isinstance(value, DataSource) else "(values)"
    worded = [key for key, item in value.items() if isinstance(item, str)]
    meant = any(key in DataSource.model_fields or key in SYNONYMS for key in worded)
    lone = len(value) == len(worded) <= 1
    return "(source)" if meant or lone or value.keys() & {"file", "dataset"} else "(labelled)"


def _overlapping(schema: dict[str, Any]) -> None:
    """A source has the form of values by label too, so a value may fit both."""
    if "oneOf" in schema:
        schema["anyOf"] = schema.pop("oneOf")


Constant = Annotated[
    Annotated[float | list[float] | list[list[float]], BeforeValidator(constant), Tag("(values)")]
    | Annotated[DataSource, Tag("(source)")]
    | Annotated[SparseData, Tag("(sparse)")]
    | Annotated[ByLabel, Tag("(labelled)")],
    Discriminator(_values_or_source),
    Field(json_schema_extra=_overlapping),
]
UNION_TAGS = {
    f"({tag})"
    for tag in ("all", "names", "values", "source", "sparse", "labelled", "one", "several")
}


def _named(entries: object) -> object:
    if not isinstance(entries, Mapping):
        raise mistake(
            f"Expected named entries, not {shown(entries)}. Write each on its own line as "
            "`name: ...`, with a space after the colon and no dash before the name."
        )
    for name, entry in entries.items():
        if entry is None and str(name).count(")") > str(name).count("("):
            raise mistake(
                "A comma inside {braces} cut an expression in two. "
                "Put the expression in quotes, or on a line of its own without the braces.",
                name,
            )
        if name in ("minimize", "maximize", "subject_to"):
            raise mistake(f"`{name}` belongs at the top level: check its indentation.", name)
    return entries


class RecourseSpec(Section):
    """Decisions that are made once the scenario is known."""

    example = "{variables: ..., minimize: ..., subject_to: ...}"

    variables: dict[Text, VariableSpec]
    define: dict[Text, Expression] = Field(default={})
    minimize: Expression | None = None
    maximize: Expression | None = None
    subject_to: dict[Text, Expression] = Field(default={})

    _named_entries = field_validator("variables", "define", "subject_to", mode="before")(_named)

    @model_validator(mode="after")
    def _one_objective(self) -> Self:
        self._one_of("minimize", "maximize")
        return self

    def texts(self) -> list[str]:
        """All in which a name may stand."""
        goal = self.minimize or self.maximize or ""
        bounds = [v.model_dump(exclude={"labels"}).values() for v in self.variables.values()]
        worded = [each for values in bounds for each in values if isinstance(each, str)]
        return [goal, *self.define.values(), *self.subject_to.values(), *worded]


TableSource = ScenariosSpec | DataSource | RandomSpec


class ProblemSpec(Section):
    example = "{variables: ..., minimize: ...}"
    advice = dict.fromkeys(Options.model_fields, "It belongs under 'options'.")

    name: Text | None = None
    variables: dict[Text, VariableSpec]
    data: dict[Text, Constant] = Field(default={})
    scenarios: ScenariosSpec | None = None
    random: dict[Text, RandomSpec] = Field(default={})
    define: dict[Text, Expression] = Field(default={})
    recourse: dict[Text, RecourseSpec] = Field(default={})
    minimize: Expression | None = None
    maximize: Expression | None = None
    subject_to: dict[Text, Expression] = Field(default={})
    options: Options = Options()

    def table_sources(self) -> dict[str, TableSource]:
        """The entries that name a file or a dataset, by their paths."""
        entries: dict[str, Any] = {"scenarios": self.scenarios}
        entries |= {f"data.{name}": entry for name, entry in self.data.items()}
        entries |= {f"random.{name}": entry for name, entry in self.random.items()}
        return {
            path: entry
            for path, entry in entries.items()
            if isinstance(entry, TableSource) and (entry.file, entry.dataset) != (None, None)
        }

    _named_entries = field_validator(
        "variables", "data", "random", "define", "recourse", "subject_to", mode="before"
    )(_named)


Section.top_level = ProblemSpec.model_fields.keys() - {"name", "data"}
