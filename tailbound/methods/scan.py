"""The worker's half of a pass: sums over a range of scenarios, and gradients over listed ones."""

from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.problem.evaluate import Program, Values
from tailbound.problem.form import Piece
from tailbound.problem.model import Problem
from tailbound.problem.rows import BLOCK_CELLS, Rows


class Programs:
    """What a problem's passes evaluate."""

    def __init__(self, problem: Problem) -> None:
        form = problem.form
        self.means, self.tails = form.of_kind("mean"), form.of_kind("cvar")
        self.losses = list(dict.fromkeys(term.loss for term in problem.terms))
        self.chances = [c for c in problem.constraints if c.node.has_risk]
        random = [piece.node for piece in self.means + self.tails]
        self.lean = Program(random)
        self.full = Program(
            [*random, *self.losses, *(c.node for c in self.chances)], pointwise=True
        )
        self.fixed = Program(piece.node for piece in form.of_kind("fixed"))
        self.pieces = Program(piece.node for piece in form.pieces)
        self.each = {piece: Program([piece.node]) for piece in form.pieces}
        functions = [problem.objective, *problem.constraints]
        self.outer = Program([*problem.roots, *(n for f in functions for n in f.sides + f.terms)])
        self.everything = Program([*problem.roots, *self.pieces.nodes], pointwise=True)
        matrices = [node for node in self.pieces.nodes if node.op == "matvec" and not node.noise]
        self.fixed_cost: int = sum(
            node.data.size for node in matrices
        )  # once for any number of rows
        self.row_cost: int = problem.width + 4 * self.lean.width  # in cells read or written


def programs_of(problem: Problem) -> Programs:
    return problem.cached(Programs, Programs)


@dataclass
class Scan:
    """Probability-weighted sums over some scenarios. Lists follow those of `Programs`."""

    means: list[Array]
    slopes: list[Array]  # of the means; one row where a piece's elements share no variable
    tails: list[tuple[Indices, Indices, Array]]  # the element, row and loss of each candidate
    moments: list[Array]  # of each loss about its value in the first scenario: first and second
    exceedances: list[Array]


def scan(
    problem: Problem,
    *,
    x: Array,
    span: range,
    floors: list[Array],
    full: bool,
    rows: Rows | None = None,
) -> Scan:
    """Only losses at or above `floors` are kept. `full` adds the sums that a report needs."""
    rows, programs = rows or problem.rows, programs_of(problem)
    program = programs.full if full else programs.lean
    steady = program.steady(x[None])
    origin = program.forward(x[None], rows.block(0, 1), steady) if full else {}
    step = max(16, BLOCK_CELLS // max(program.width, 4))
    parts, even = [], np.full(min(step, len(span)), 1 / rows.count)
    for start in range(span.start, span.stop, step):
        stop = min(start + step, span.stop)
        values = program.forward(x[None], rows.block(start, stop), steady)
        weights = even[: stop - start] if rows.weights is None else rows.weights[start:stop]
        with np.errstate(all="ignore"):
            part = _lean_sums(problem, values, weights, floors, start)
            if full:
                for node in programs.losses:
                    shifted = values[node][0] - origin[node][0]
                    part.moments.append(
                        np.array([weights @ shifted, weights @ (shifted * shifted)])
                    )
                part.exceedances = [weights @ (values[c.node][0] > 0) for c in programs.chances]
        parts.append(part)
    return merge(parts)


def _lean_sums(
    problem: Problem, values: Values, weights: Array, floors: list[Array], start: int
) -> Scan:
    programs, part = programs_of(problem), Scan([], [], [], [], [])
    for piece in programs.means:
        part.means.append(weights @ values[piece.node][0])
        part.slopes.append(slopes_of(problem, piece, values, weights, np.arange(piece.node.size)))
    for piece, floor in zip(programs.tails, floors, strict=True):
        losses = np.ascontiguousarray(values[piece.node][0].T)
        kept = np.flatnonzero(~(losses < floor[:, None]))  # NaN is kept, to be found
        elements = kept // losses.shape[1]
        found = kept - elements * losses.shape[1]
        part.tails.append((elements, found + start, losses.ravel()[kept]))
    return part


def merge(parts: list[Scan]) -> Scan:
    if len(parts) == 1:
        return parts[0]

    def total(name: str) -> list[Array]:
        columns = zip(*(getattr(part, name) for part in parts), strict=True)
        return [np.sum(each, axis=0) for each in columns]

    tails = []
    for each in zip(*(part.tails for part in parts), strict=True):
        elements, rows, losses = map(np.concatenate, zip(*each, strict=True))
        tails.append((elements, rows, losses))
    with np.errstate(all="ignore"):
        return Scan(total("means"), total("slopes"), tails, total("moments"), total("exceedances"))


def slopes_of(
    problem: Problem, piece: Piece, values: Values, weights: Array, elements: Indices
) -> Array:
    """Weighted gradients of a piece's node: a row for each element, or one that they all share."""
    program, node, size = programs_of(problem).each[piece], piece.node, problem.domain.size
    if node.size == 1 or piece.owners is not None:
        seed = np.broadcast_to(weights[None, :, None], (1, len(weights), node.size))
        return program.backward(values, {node: seed}, size)
    step = max(1, 4 * BLOCK_CELLS // (len(weights) * max(node.size, program.width)))
    found = []
    for at in range(0, len(elements), step):
        chosen = elements[at : at + step]
        seeds = np.zeros((len(chosen), len(weights), node.size))
        seeds[np.arange(len(chosen)), :, chosen] = weights
        found.append(program.backward(values, {node: seeds}, size))
    return np.concatenate(found)


Request = tuple[int, int, Indices, Array]  # a CVaR piece's number, an element, rows, their shares


def tail_slopes(
    problem: Problem, *, x: Array, requests: list[Request], rows: Rows | None = None
) -> Array:
    """For each request, the share-weighted gradient of that element over those scenarios."""
    rows, programs = rows or problem.rows, programs_of(problem)
    found = np.zeros((len(requests), len(x)))
    steady = programs.lean.steady(x[None])
    for slope, (number, element, chosen, shares) in zip(found, requests, strict=True):
        node, program = programs.tails[number].node, programs.each[programs.tails[number]]
        step = max(16, BLOCK_CELLS // (2 * (problem.width + program.width)))
        for at in range(0, len(chosen), step):
            values = program.forward(x[None], rows.take(chosen[None, at : at + step]), steady)
            seed = np.zeros(values[node].shape)
            seed[0, :, element] = shares[at : at + step]
            slope += program.backward(values, {node: seed}, len(x))[0]
    return found
