"""Write a laid-out program as an ordinary problem with a table."""

import math
from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Indices, Matrix
from tailbound.cvxpy.draft import Draft
from tailbound.cvxpy.reductions import is_sum, shortened
from tailbound.cvxpy.scenarios import Layout, Tail, equal

FEW_SLOTS = 8  # up to which like slots are each written by themselves, and not as a vector
LONG_ARM = 10  # entries, from which a slot is written by itself in any case


class Written:
    """`problem` and `table` are the arguments of `tailbound.solve`."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.forest, self.conic = layout, layout.forest, layout.forest.conic
        self._size = len(self.forest.decisions)
        self._draft = Draft(self._size + self.forest.count)
        self._variables: dict[str, dict[str, Any]] = {}
        self._columns: dict[str, Indices] = {}  # of each variable, among the decisions
        self._rules: dict[str, str] = {}
        self._is_random = np.zeros(self._size + self.forest.count, bool)
        self._is_random[self._size + layout.sheet] = True
        self._equalities()
        self._nodes(layout.sheet)
        self._nodes(layout.fixed[None])
        objective = self._tops()
        self._rules |= {f"cone{k}": self._cone(k) for k in range(len(self.conic.cones))}
        self.problem: dict[str, Any] = {
            "name": "from CVXPY",
            "variables": self._variables,
            "data": self._draft.data,
            "scenarios": self._reading(),
            "random": self._draft.random,
            "define": self._draft.define,
            "minimize": objective,
            "subject_to": self._rules,
        }
        self.table = np.hstack([np.zeros((len(layout.sheet), 0)), *self._draft.blocks])

    def point(self, variables: Mapping[str, Any]) -> Array:
        """Of the program, from a result's variables."""
        decisions = np.zeros(self._size)
        for name, columns in self._columns.items():
            decisions[columns] = variables[name]
        return self.layout.point(decisions)

    def _reading(self) -> dict[str, Any]:
        chances, reading = self.layout.probabilities, dict[str, Any](missing=[])
        if not equal(chances, chances[0]):
            reading["probability"] = self._draft.columns(chances[:, None])[0]
        return reading

    def _equalities(self) -> None:
        """Declare the variables. A plain sum of some is their budget, which holds throughout."""
        conic, zero = self.conic, slice(self.conic.zero)
        rows, targets = self.forest.arranged(conic.A[zero]), conic.b[zero]
        free, left = np.ones(self._size, bool), np.ones(conic.zero, bool)
        free[[tail.threshold for tail in self.layout.tails]] = False
        sums, lengths = np.flatnonzero(is_sum(rows)), np.diff(rows.indptr)
        if len(sums):
            row = sums[lengths[sums].argmax()]
            columns = np.sort(rows[[row]].indices)
            if 2 * len(columns) > free.sum() or len(sums) == 1:
                self._declare(columns, sum=float(targets[row] / rows.data[rows.indptr[row]]))
                free[columns] = left[row] = False
        tabled = self.layout.entries[: self._size] > 0
        for columns in (np.flatnonzero(free & tabled), np.flatnonzero(free & ~tabled)):
            if len(columns):
                self._declare(columns)
        if left.any():
            self._rules["equalities"] = self._draft.affine(rows[left], -targets[left]) + " == 0"

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        """What bounds a norm is not negative, and a bound gives it a scale."""
        conic, (lower, upper) = self.conic, self.conic.box
        heads = np.array([span.start for span in conic.spans], np.intp)
        heads = heads[(np.diff(conic.A.indptr)[heads] == 1) & (conic.b[heads] == 0)]
        first, lower = conic.A.indptr[heads], lower.copy()
        np.maximum.at(lower, conic.A.indices[first[conic.A.data[first] < 0]], 0.0)
        return lower, upper

    def _declare(self, columns: Indices, **budget: float) -> None:
        name = f"x{len(self._variables)}"
        variable: dict[str, Any] = {"size": len(columns), **budget} if len(columns) > 1 else {}
        for key, side in zip(("lower", "upper"), self._box, strict=True):
            own = side[self.forest.decisions[columns]].tolist()
            ends = [end if math.isfinite(end) else None for end in own]
            variable[key] = ends if len(set(ends)) > 1 else ends[0]
        self._variables[name], self._columns[name] = variable, columns
        self._draft.name(name, columns)

    def _nodes(self, sheet: Indices) -> None:
        """Define them from the lowest level up, with like slots in one vector."""
        forest, tails = self.forest, {tail.nodes[0]: tail for tail in self.layout.tails}
        entries = np.diff(forest.arms.indptr[forest.starts])[sheet].mean(axis=0)
        first, batches = sheet[0], defaultdict(list)
        features = forest.levels, forest.arity, forest.is_limit, forest.squares.sum(axis=0) > 0
        kinds = zip(*(feature[first] for feature in features), strict=True)
        for slot, kind in enumerate(kinds):
            tail = tails.get(first[slot])
            batches[*kind, tail.level if tail else 0.0].append(slot)
        for (*_, level), slots in sorted(batches.items()):
            apart = len(sheet) > 1 and (len(slots) <= FEW_SLOTS or entries[slots].min() >= LONG_ARM)
            for batch in np.array(slots).reshape((-1, 1) if apart else (1, -1)):
                if level:
                    self._tails([tails[node] for node in first[batch]])
                else:
                    self._maxima(sheet[:, batch])

    def _arms(self, arms: Indices) -> str:
        """By scenario and slot."""
        rows = arms.ravel()
        return self._draft.affine(self.forest.arms[rows], self.forest.constants[rows], len(arms))

    def _defined(self, kind: str, text: str, columns: Indices) -> None:
        name = f"{kind}{len(self._draft.define)}"
        self._draft.define[name] = text
        self._draft.name(name, columns)

    def _tails(self, tails: list[Tail]) -> None:
        """A CVaR takes the column of its threshold, which has had no name so far."""
        loss = self._arms(np.column_stack([tail.arms for tail in tails]))
        text = f"cvar({loss}, {self._draft.datum(tails[0].level)})"
        self._defined("tail", text, np.array([tail.threshold for tail in tails]))

    def _maxima(self, nodes: Indices) -> None:
        forest, first = self.forest, nodes[0, 0]
        arms = [self._arms(forest.starts[nodes] + k) for k in range(forest.arity[first])]
        text = f"maximum({', '.join(arms)})" if len(arms) > 1 else arms[0]
        if not forest.is_limit[first]:
            self._defined("term", text, self._size + nodes)
            return
        text = f"worst({text})" if len(nodes) > 1 else text
        self._rules[f"limits{len(self._rules)}"] = f"{text} <= 0"

    def _tops(self) -> str:
        """Add the constraints, and give the objective."""
        conic, tops = self.conic, self.forest.tops.copy()
        factors = np.ones(tops.shape[1])
        for tail in self.layout.tails:
            factors[tail.threshold], factors[self._size + tail.nodes] = 1 / tail.factor, 0.0
        tops.data *= factors[tops.indices]
        tops.eliminate_zeros()
        constants = np.append(conic.offset, -conic.b[self.forest.constraints])
        curved = np.arange(tops.shape[1]) >= self._size
        curved[[tail.threshold for tail in self.layout.tails]] = True
        is_random, is_curved = abs(tops) @ self._is_random > 0, abs(tops) @ curved > 0
        groups = {
            "inequalities": np.flatnonzero(~is_curved),
            "curved": np.flatnonzero(is_curved & ~is_random),
        }
        groups |= {f"mean{row}": np.array([row]) for row in np.flatnonzero(is_random)}
        for name, rows in groups.items():
            if len(rows := rows[rows > 0]):
                self._rules[name] = f"{self._sum(tops[rows], constants[rows])} <= 0"
        return " + ".join([self._sum(tops[[0]], constants[:1]), *self._quadratic()])

    def _sum(self, rows: Matrix, constants: Array, form: str = "{}") -> str:
        """Of decisions and nodes. Only a single row may hold scenarios' nodes: they make a mean."""
        random, plain, terms = self._is_random[rows.indices], rows.copy(), []
        plain.data[random] = 0.0
        plain.eliminate_zeros()
        if plain.nnz or constants.any() or not random.any():
            terms.append(self._draft.affine(plain, constants, form=form))
        if random.any():
            sheet = self._size + self.layout.sheet
            weights = rows.toarray()[0][sheet] / self.layout.probabilities[:, None]
            terms.append(f"mean({self._weighted(sheet[:, None], weights[:, None], form)})")
        return " + ".join(terms)

    def _weighted(self, columns: Indices, weights: Array, form: str = "{}") -> str:
        """Sums over the last axis, by scenario and row."""
        scenarios, height, terms = columns.shape
        starts = np.arange(0, columns.size + 1, terms)
        shape = scenarios * height, len(self._is_random)
        rows = sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape, copy=True)
        rows.eliminate_zeros()
        return self._draft.affine(rows, np.zeros(shape[0]), scenarios, form)

    def _quadratic(self) -> list[str]:
        decisions, draft, terms = self.forest.decisions, self._draft, []
        if (squares := self.forest.squares[[0]]).nnz:
            squares = sparse.hstack([sparse.csr_array((1, self._size)), squares], format="csr")
            terms.append(self._sum(squares, np.zeros(1), "square({})"))
        P = self.conic.P[decisions][:, decisions] / 2
        if len(used := np.flatnonzero(np.diff(P.indptr))):
            P, vector = P[used][:, used], self._weighted(used[None, :, None], np.ones(len(used)))
            if P.nnz > len(used):
                terms.append(f"quad_form({vector}, {draft.datum(P.toarray())})")
            else:
                terms.append(f"sum({draft.datum(P.diagonal())} * square({vector}))")
        return terms

    def _cone(self, number: int) -> str:
        span, draft = self.conic.spans[number], self._draft
        rows = -self.forest.arranged(self.conic.A[span])[:, : self._size]
        constants, parts = self.conic.b[span], self._norms(1 + number)
        inside = 1 + np.flatnonzero((np.diff(rows.indptr) > 0)[1:] | (constants[1:] != 0))
        if len(inside):
            parts.append(f"norm({draft.affine(*shortened(rows[inside], constants[inside])[:2])})")
        norm = parts[0] if len(parts) == 1 else f"norm([{', '.join(parts or '0')}])"
        return f"{norm} <= {draft.affine(rows[:1], constants[:1])}"

    def _norms(self, row: int) -> list[str]:
        """Of the nodes in a cone. Over the scenarios,  ‖√w t‖ = rms(√(w/p) t)."""
        layout, squares, found = self.layout, self.forest.squares[[row]].toarray()[0], []
        for form, nodes, chances in (
            ("rms", layout.sheet, layout.probabilities),
            ("abs", layout.fixed[None], np.ones(1)),
        ):
            if (nodes := nodes[:, squares[nodes].any(axis=0)]).size:
                factors = np.sqrt(squares[nodes] / chances[:, None])
                text = f"{form}({self._weighted(self._size + nodes[..., None], factors)})"
                found.append(f"norm({text})" if nodes.shape[1] > 1 else text)
        return found
