"""The report of how a table was read."""

from pydantic import BaseModel, Field

from tailbound.tables.options import ReadOptions


class BadCells(BaseModel):
    """The cells of one column that hold no finite number."""

    count: int
    row: int = Field(description="The first of them, counted from 1 at the top of the file.")
    text: str = Field(description="What that cell holds.")


class TableReport(BaseModel):
    """What the reader understood."""

    format: str = Field(description="text, xlsx, parquet, npy, frame, array or inline.")
    rows: int
    columns: list[str] = Field(description="The columns of numbers.")
    left_out: dict[str, str] = Field(default={}, description="The other columns, with the reason.")
    doubtful: dict[str, str] = Field(
        default={}, description="Columns that `columns: all` refuses until included or excluded."
    )
    bad_cells: dict[str, BadCells] = {}
    preview: list[list[float | None]] = Field(
        default=[], description="The first 5 rows of the first 50 `columns`; null for a bad cell."
    )
    options: ReadOptions = Field(default=ReadOptions(), description="As given or as detected.")
    warnings: list[str] = []
