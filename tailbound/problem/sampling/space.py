"""All sources of a problem, as functions of one standard normal vector."""

import numpy as np

from tailbound.arrays import Array
from tailbound.problem.model import Problem
from tailbound.problem.sampling.axes import Axes, CategoryAxes, axes_of, row_axis
from tailbound.problem.sources import Finite, Law


class NormalSpace:
    """Arrays are draws × axes."""

    def __init__(self, problem: Problem) -> None:
        self.sources, self.rows = problem.sources, problem.rows
        found: dict[Law | None, Axes | None] = (
            {None: row_axis(self.rows)} if self.rows.parts else {}
        )
        found |= {source: axes_of(source) for source in self.sources if isinstance(source, Law)}
        own = [len(source.values) for source in self.sources if isinstance(source, Finite)]
        self.most_rows = max([self.rows.count * bool(self.rows.parts), *own])  # of any table
        self.opaque = [law for law, axes in found.items() if law and not axes]  # drawn plainly
        self.blocks: dict[Law | None, tuple[Axes, slice]] = {}  # the table's is under None
        self.count = 0
        for key, axes in found.items():
            if axes:
                self.blocks[key] = axes, slice(self.count, self.count + axes.count)
                self.count += axes.count
        self.reaches, self.listed = np.zeros(self.count), np.zeros(self.count, bool)
        for axes, span in self.blocks.values():
            self.reaches[span], self.listed[span] = axes.reach, isinstance(axes, CategoryAxes)

    def values(self, z: Array, rng: np.random.Generator) -> list[Array]:
        """Of each source. `rng` draws those that have no axes."""
        found = {key: axes.values(z[:, span]) for key, (axes, span) in self.blocks.items()}
        found |= {law: law.draw(rng, len(z)) for law in self.opaque}
        picked = iter(self.rows.take(found[None][:, 0].astype(np.intp)) if None in found else ())
        return [found[s] if isinstance(s, Law) else next(picked) for s in self.sources]

    def wide(self, uniform: Array) -> Array:
        return np.hstack([axes.wide(uniform[:, span]) for axes, span in self.blocks.values()])

    def ratio(self, z: Array) -> Array:
        return np.hstack([axes.ratio(z[:, span]) for axes, span in self.blocks.values()])


def space_of(problem: Problem) -> NormalSpace:
    return problem.cached(NormalSpace, NormalSpace)
