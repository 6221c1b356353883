"""Fill blocks of samples for a group of planned chains.

A block holds each source in turn, as draws × chains × size. Draw d of chain c is the same
whatever the block, the group or the process.
"""

from collections.abc import Callable

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.kernels.quantiles import look_up, quantile_table
from tailbound.kernels.streams import VECTOR_LANES, Bits, Streams
from tailbound.problem.distributions import Univariate
from tailbound.problem.model import Problem, table_scenarios
from tailbound.problem.sources import Columns, Law, Source

PLANNED_STREAM = 0
PAGE_VALUES = 4096
MOST_TABLES = 32  # for one source; each takes 100 kB and some 20 ms to make
Filler = Callable[[Array, int], None]  # (draws × chains × size, the first draw's number)


class BlockSampler:
    def __init__(self, problem: Problem, chains: range, most_draws: int) -> None:
        self.problem, self.chains, self.most_draws = problem, chains, most_draws
        self.block = np.zeros(most_draws * len(chains) * problem.width + VECTOR_LANES)
        self._pick = self._bits(len(problem.sources), 1)
        self._rows: Indices = np.zeros(0, np.intp)
        self._fillers = [self._filler(index, s) for index, s in enumerate(problem.sources)]

    def fill(self, first: int, draws: int) -> Array:
        if self.problem.rows.parts:
            uniform = (self._pick(first, draws) >> np.uint64(11)).view(np.int64) * 2.0**-53
            self._rows = self.problem.pick_rows(np.asarray(uniform, float))
        at, lanes = 0, len(self.chains)
        for source, filler in zip(self.problem.sources, self._fillers, strict=True):
            count = draws * lanes * source.size
            filler(self.block[at : at + count].reshape(draws, lanes, -1), first)
            at += count
        return self.block

    def _bits(self, stream: int, width: int) -> Callable[[int, int], Bits]:
        root = self.problem.cached(
            ("stream", stream), lambda p: p.rng(PLANNED_STREAM, stream).bit_generator.random_raw(4)
        )
        return Streams(root, self.chains, width, self.most_draws).bits

    def _filler(self, index: int, source: Source) -> Filler:
        if isinstance(source, Columns):
            return self._from_table(source)
        assert isinstance(source, Law)
        tables = self.problem.cached(("quantiles", index), lambda _: _tables(source))
        if tables and isinstance(source, Univariate):
            return _tabulated(source, tables, self._bits(index, source.size))
        return self._paged(index, source)

    def _from_table(self, source: Columns) -> Filler:
        table = table_scenarios([source], self.problem.table, None).parts[0][0]

        def fill(out: Array, first: int) -> None:
            flat = out.reshape(-1, source.size)
            rows = self._rows if source.picks is None else source.picks[self._rows]
            if isinstance(source.selector, slice) and source.size == table.shape[1]:
                table.take(rows, axis=0, out=flat, mode="clip")
            else:
                flat[:] = table[rows[:, None], source.indices]

        return fill

    def _paged(self, index: int, source: Law) -> Filler:
        """Any other source draws whole pages, each from a generator of its own."""
        length = max(16, PAGE_VALUES // source.size)
        open_pages: dict[int, tuple[int, Array]] = {}

        def fill(out: Array, first: int) -> None:
            for lane, chain in enumerate(self.chains):
                for page in range(first // length, (first + len(out) - 1) // length + 1):
                    if lane not in open_pages or open_pages[lane][0] != page:
                        rng = self.problem.rng(PLANNED_STREAM, index, chain, page)
                        open_pages[lane] = page, source.draw(rng, length)
                    shift = page * length - first
                    low, high = max(shift, 0), min(shift + length, len(out))
                    out[low:high, lane] = open_pages[lane][1][low - shift : high - shift]

        return fill


def _tables(source: Law) -> list[Array]:
    """One table for all elements if they share a standard form, or one each; else none."""
    if not isinstance(source, Univariate):
        return []
    forms = [tuple(float(s[j]) for s in source.shapes) for j in range(source.size)]
    if len(set(forms)) > MOST_TABLES:
        return []
    wanted = forms[:1] if len(set(forms)) == 1 else forms
    tables = [quantile_table(source.family, form) for form in wanted]
    found = [table for table in tables if table is not None]
    if len(found) < len(tables):
        return []
    if source.size == 1:
        found[0] = found[0] * source.scale + np.array([0, 0, 0, source.loc[0]])
    return [table.ravel() for table in found]


def _tabulated(source: Univariate, tables: list[Array], bits: Callable[[int, int], Bits]) -> Filler:
    def fill(out: Array, first: int) -> None:
        drawn = bits(first, len(out))
        if len(tables) == 1:
            look_up(out.reshape(-1), drawn, tables[0])
        else:
            column = np.empty(out.shape[:2])
            for j, table in enumerate(tables):
                look_up(column.reshape(-1), drawn[j :: len(tables)].copy(), table)
                out[:, :, j] = column
        if source.size > 1:
            out *= source.scale
            out += source.loc

    return fill
