"""The losses and programs that a problem's passes and chains evaluate, built once for each."""

from functools import partial

from tailbound.oracles import loss
from tailbound.problem.expressions.linear import MatVec
from tailbound.problem.expressions.node import in_order
from tailbound.problem.expressions.program import Program
from tailbound.problem.model import Problem

CELLS_PER_VALUE = 4  # an intermediate value is written and read, forward and backward


class Evaluators:
    def __init__(self, problem: Problem) -> None:
        form, loss_of = problem.form, partial(loss.loss_of, problem=problem)
        self.arguments = list(dict.fromkeys(term.loss for term in problem.terms))
        self.chances = [c for c in problem.constraints if c.node.has_risk]
        random = [piece.node for piece in form.means + form.tails]
        self.lean = loss_of(random)
        self.full = loss_of([*random, *self.arguments, *(c.node for c in self.chances)])
        self.fixed = loss_of(piece.node for piece in form.fixed)
        self.pieces = loss_of(piece.node for piece in form.pieces)
        self.each = {piece: loss_of([piece.node]) for piece in form.pieces}
        functions = [problem.objective, *problem.constraints]
        self.outer = Program([*problem.roots, *(n for f in functions for n in f.sides + f.terms)])
        nodes = in_order(piece.node for piece in form.pieces)
        # Work, in cells read or written: once for any number of scenarios, and for each one.
        self.fixed_cost: int = sum(
            node.op.matrix.size for node in nodes if isinstance(node.op, MatVec) and not node.noise
        )
        self.row_cost: int = problem.width + CELLS_PER_VALUE * self.lean.width


def evaluators_of(problem: Problem) -> Evaluators:
    return problem.cached(Evaluators, Evaluators)
