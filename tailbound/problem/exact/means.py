"""The mean of an expression that is affine in the variables, as a plain affine expression."""

import numpy as np

from tailbound.arrays import Array
from tailbound.problem.exact.closed_forms import same_mean
from tailbound.problem.expressions.node import Decision, Node, Refusal, in_order
from tailbound.problem.expressions.program import Program
from tailbound.problem.language import Language
from tailbound.problem.scenario_set import BLOCK_CELLS, ScenarioSet

MOST_WORK = 10**10  # cells; each element takes a sweep over the scenarios


def affine_mean(graph: Language, root: Node) -> Node | None:
    """From the sources' means and moments, or else from every scenario. None if neither serves."""
    if not root.affine.all():
        return None
    if twin := graph.at_mean(root) or graph.at_mean(root := same_mean(graph, root)):
        return twin
    if (rows := graph.outcomes(root)) is None:
        return None
    variables = {n: n.op.variable.span for n in in_order([root]) if isinstance(n.op, Decision)}
    size = max((span.stop for span in variables.values()), default=0)
    offset, slopes = _averaged(root, rows, size)
    parts = [graph.const(offset)]
    for variable, span in variables.items():
        parts.append(
            graph.matmul(graph.const(slopes[:, span]), graph.reshape(variable, (variable.size,)))
        )
    return graph.reshape(graph.add_all(parts), root.shape)


def _averaged(root: Node, rows: ScenarioSet, size: int) -> tuple[Array, Array]:
    """Its value at zero, and its Jacobian."""
    program, live = Program([root]), rows.live
    if len(live) * root.size * (program.width + size) > MOST_WORK:
        raise Refusal("has too many elements for its mean to be worked out")
    offset, slopes = np.zeros(root.size), np.zeros((root.size, size))
    step = max(1, BLOCK_CELLS // (1 + program.width))
    for at in range(0, len(live), step):
        chances = rows.probabilities(live[at : at + step])
        values = program.forward(np.zeros((1, size)), rows.take(live[None, at : at + step]))
        offset += chances @ values[root][0]
        for element, slope in enumerate(slopes):
            seed = np.zeros((1, len(chances), root.size))
            seed[0, :, element] = chances
            slope += program.backward(values, {root: seed}, size)[0]
    return offset, slopes
