"""A problem being written: its data and table, and the text of affine expressions in them.

The text holds only names and indices that are made here. Every number goes into the data.
"""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Indices, Matrix
from tailbound.cvxpy.conic import NoStructure
from tailbound.cvxpy.scenarios import ROUNDING, equal

MOST_CELLS_PER_ENTRY = 100  # a table that is emptier suits a sparse solver
SPARSE = 0.1  # the share of entries under which a matrix stays sparse
FREE_CELLS = 2_000_000  # unless it is this small


class Draft:
    def __init__(self, columns: int) -> None:
        """Matrices have this many columns. Each is an element of a named vector, or is ignored."""
        self.data: dict[str, Any] = {}
        self.define: dict[str, str] = {}
        self.random: dict[str, dict[str, Any]] = {}
        self.blocks: list[Array] = []  # of the table
        self._vectors: list[tuple[str, int]] = []
        self._vector_of, self._place_of = np.full((2, columns), -1)
        self._by_width: dict[int, list[tuple[str, Array]]] = defaultdict(list)
        self._width = 0

    def name(self, name: str, columns: Indices) -> None:
        """A vector stands for these columns, with a row for each scenario if they have two axes.
        One of a single element is a scalar."""
        self._vector_of[columns] = len(self._vectors)
        self._place_of[columns] = np.arange(columns.shape[-1])
        self._vectors.append((name, columns.shape[-1]))

    def datum(self, value: Any) -> str:
        name = f"k{len(self.data)}"
        self.data[name] = np.asarray(value).item() if np.shape(value) in ((), (1,)) else value
        return name

    def columns(self, block: Array) -> list[str]:
        """Add them to the table, and give their names."""
        first, self._width = self._width, self._width + block.shape[1]
        self.blocks.append(block)
        return [str(column) for column in range(first, self._width)]

    def affine(self, rows: Matrix, constants: Array, scenarios: int = 1, form: str = "{}") -> str:
        """rows @ columns + constants, where each scenario has the same number of rows in turn.
        `form` is a function that each vector goes through first."""
        used, terms = np.bincount(rows.indices, minlength=len(self._vector_of)) > 0, []
        for vector in np.unique(self._vector_of[used & (self._vector_of >= 0)]):
            name, size = self._vectors[vector]
            columns = np.flatnonzero(used & (self._vector_of == vector))
            part = rows[:, columns]
            entries = part.data, self._place_of[columns][part.indices], part.indptr
            matrix = sparse.csr_array(entries, (len(constants), size))
            terms += self._product(matrix, form.format(name), scenarios)
        constants = constants.reshape(scenarios, -1)
        if constants.any() or not terms:
            fixed = _is_fixed(constants).all()
            terms.append(self.datum(constants[0]) if fixed else self._random(constants))
        return " + ".join(terms)

    def _product(self, matrix: Matrix, name: str, scenarios: int) -> list[str]:
        """The coefficients that no scenario changes are data, and the others go into the table."""
        if scenarios == 1:
            return [self._times(matrix, name)]
        height, size = matrix.shape[0] // scenarios, matrix.shape[1]
        cells, values = _by_scenario(matrix, height)
        fixed, (rows, places), terms = _is_fixed(values), np.divmod(cells, size), []
        if height == 1 and not fixed.all() and fixed.mean() < 0.5:
            fixed[:] = False  # one product is cheaper than two
        if fixed.any():
            entries = values[0, fixed], (rows[fixed], places[fixed])
            terms.append(self._times(sparse.csr_array(entries, (height, size)), name))
            values, rows, places = values[:, ~fixed], rows[~fixed], places[~fixed]
        if not len(rows):
            return terms
        factor, taken = self._random(values), _taken(name, size, places)
        if height == 1 and len(rows) > 1:
            sign, plain = ("-", factor[1:]) if factor.startswith("-") else ("", factor)
            return [*terms, f"{sign}({plain} @ {taken})"]
        gather = sparse.csr_array(
            (np.ones(len(rows)), (rows, np.arange(len(rows)))), (height, len(rows))
        )
        return [*terms, self._times(gather, f"({factor} * {taken})")]

    def _times(self, matrix: Matrix, name: str) -> str:
        height, size = matrix.shape
        if (np.diff(matrix.indptr) == 1).all():
            factors, taken = matrix.data, _taken(name, size, matrix.indices)
            if (factors == 1).all() and (size > 1 or height == 1):
                return taken
            return f"{self.datum(factors)} * {taken}"
        if size == 1:
            return f"{self.datum(matrix.toarray()[:, 0])} * {name}"
        if height > 1 and matrix.nnz < SPARSE * height * size:
            return f"{self.datum(matrix)} @ {name}"
        return f"{self.datum(matrix.toarray()[0] if height == 1 else matrix.toarray())} @ {name}"

    def _random(self, values: Array) -> str:
        """Terms on one table share its columns, whatever their signs."""
        width = values.shape[1]
        for name, known in self._by_width[width]:
            for sign, prefix in ((1.0, ""), (-1.0, "-")):
                if equal(known[0], sign * values[0]) and equal(known, sign * values):
                    return prefix + name
        name, columns = f"r{len(self.random)}", self.columns(values)
        self.random[name] = {"columns": columns} if width > 1 else {"column": columns[0]}
        self._by_width[width].append((name, values))
        return name


def _by_scenario(matrix: Matrix, height: int) -> tuple[Indices, Array]:
    """The cells of a scenario's rows that any scenario fills, and each one's values there."""
    scenarios, size = matrix.shape[0] // height, matrix.shape[1]
    cells = matrix.indices
    if height > 1:
        cells = cells + np.repeat(
            np.arange(matrix.shape[0]) % height * size, np.diff(matrix.indptr)
        )
    filled = np.zeros(height * size, bool)
    filled[cells] = True
    used = np.flatnonzero(filled)
    if scenarios * len(used) > max(FREE_CELLS, MOST_CELLS_PER_ENTRY * matrix.nnz):
        raise NoStructure("its rows are too sparse for a table")
    places = cells if filled.all() else np.searchsorted(used, cells)
    entries = matrix.data, places, matrix.indptr[::height]
    return used, sparse.csr_array(entries, (scenarios, len(used))).toarray()


def _is_fixed(values: Array) -> Any:
    return np.ptp(values, axis=0) <= ROUNDING * np.abs(values[0])


def _taken(name: str, size: int, places: Indices) -> str:
    first, count = int(places[0]), len(places)
    if size == 1:
        return name
    if count == 1:
        return f"{name}[{first}]"
    if (np.diff(places) == 1).all():
        return name if count == size else f"{name}[{first}:{first + count}]"
    return f"{name}[{places.tolist()}]"
