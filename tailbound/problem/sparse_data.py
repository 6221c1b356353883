"""A sparse matrix under `data`: SciPy's in Python, and a list of its entries in a document."""

from functools import partial
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from tailbound.arrays import Matrix
from tailbound.errors import invalid
from tailbound.problem.fields import Count, finite, mistake, nested, plain

LONGEST_SIDE = 10**7
Places = Annotated[
    list[Annotated[int, Field(ge=0, lt=LONGEST_SIDE)]],
    Field(fail_fast=True),
    BeforeValidator(plain),
]


class Entries(BaseModel):
    """Entry k is values[k], in row rows[k] and column columns[k]. Repeated entries add up."""

    model_config = ConfigDict(extra="forbid")

    size: Annotated[list[Count], Field(min_length=2, max_length=2), BeforeValidator(plain)]
    rows: Places
    columns: Places
    values: Annotated[list[float], BeforeValidator(partial(nested, finite, 1))]

    @model_validator(mode="after")
    def _inside(self) -> Self:
        if max(self.size) > LONGEST_SIDE:
            raise mistake(f"A side may be at most {LONGEST_SIDE:,}.", "size")
        for key, side in zip(("rows", "columns"), self.size, strict=True):
            places = getattr(self, key)
            if len(places) != len(self.values):
                counts = f"{len(places)} {key} for {len(self.values)} values"
                raise mistake(f"There are {counts}. Give one for each.", key)
            if (last := max(places, default=0)) >= side:
                raise mistake(f"{last} is outside the {side} {key}, which start at 0.", key)
        return self


class SparseData(BaseModel):
    model_config = ConfigDict(extra="forbid")

    sparse: Entries

    def matrix(self) -> Matrix:
        from scipy import sparse  # slow to import, and a client does not need it

        entries = self.sparse
        places = np.array([entries.rows, entries.columns], np.intp)
        return sparse.csr_array((np.array(entries.values), tuple(places)), tuple(entries.size))


def is_sparse(value: object) -> bool:
    return hasattr(value, "tocoo")


def checked_sparse(path: str, given: Any) -> Matrix:
    """A copy, with no entry repeated or zero."""
    from scipy import sparse

    if given.dtype.kind not in "biuf":
        raise invalid(path, "Every element must be a real number.")
    if given.ndim != 2 or not 0 < min(given.shape) <= max(given.shape) <= LONGEST_SIDE:
        raise invalid(path, f"Give a vector or a matrix, not the shape {given.shape}.")
    matrix = sparse.csr_array(given.astype(float), copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not (sound := np.isfinite(matrix.data)).all():
        place = [int(each[sound.argmin()]) for each in matrix.tocoo().coords]
        raise invalid(path, f"The element at {place} is not a finite number.")
    return matrix


def as_document(matrix: Matrix) -> dict[str, Any]:
    entries = matrix.tocoo()
    lists = {"rows": entries.row, "columns": entries.col, "values": entries.data}
    return {"sparse": {"size": list(matrix.shape)} | {k: v.tolist() for k, v in lists.items()}}
