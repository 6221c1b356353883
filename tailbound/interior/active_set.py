"""A small, strictly convex quadratic program, by block principal pivoting (Júdice and Pires).

    minimise ½ yᵀHy + gᵀy   subject to   A y ≤ b,  with equality in its first rows

With H = LLᵀ, B = L⁻¹Aᵀ and z = Lᵀy, it asks for the point of a polyhedron nearest to z₀ = −L⁻¹g.
For a guess S of the rows that bind,  (BₛᵀBₛ) λ = Bₛᵀz₀ − bₛ  and  z = z₀ − Bₛλ.  Rows with λ < 0
then leave S, and violated ones enter. A few guesses cost less than one step of Newton's method,
which judges the answer as one of its own, and starts as usual if there is none.
"""

import numpy as np
from scipy.linalg import lapack

from tailbound.arrays import Array
from tailbound.interior.hessian import assemble
from tailbound.interior.jacobian import Curvature, Gradient, Image
from tailbound.interior.kinks import Hinge
from tailbound.interior.program import ONE, LiftedProgram
from tailbound.interior.rows import Iterate, Rows
from tailbound.interior.smooth import Length, Quadratic, Squares
from tailbound.problem.expressions.linear import dense

MOST_VARIABLES, MOST_ROWS = 400, 1000
LEAST_PIVOT = 1e-3  # of L, where H has a unit diagonal: a flatter program is left to the barrier
MOST_GUESSES = 40
SLOW_GUESSES = 3  # that do not lessen the wrong rows, after which one row changes at a time
ROUNDING = 1e-14  # of a row's size, by which it may be violated


def solved_outright(program: LiftedProgram, radius: Array) -> tuple[Iterate, Array] | None:
    """The solution and the sizes of the limits' rows, or None if the program is of another kind."""
    limits, equal = [limit.rows for limit in program.limits], len(program.targets)
    count = sum(rows.count for rows in limits)
    if program.size > MOST_VARIABLES or count + equal > MOST_ROWS:
        return None
    length = _lone_length(program.objective)
    objective = program.objective if length is None else Squares(length.inner).summed()
    if any(rows.children for rows in limits) or not _is_quadratic(objective):
        return None
    at, every = program.origin(), slice(0, program.size)
    gradient, hessian = Gradient(), list[Curvature]()
    objective.value(at, Image(at.y))
    objective.weigh(at, ONE, gradient)
    objective.condense(at, hessian)
    blocks = [rows.affine.block(slice(0, rows.count), every) for rows in limits]
    matrix = np.concatenate([dense(program.equalities), *blocks])
    ends = np.concatenate([program.targets, *(-rows.constant for rows in limits)])
    sizes = (np.abs(matrix) @ radius + np.abs(ends)).clip(1e-300)
    curvature, slope = assemble(hessian, program.size, program.check), gradient.total(program.size)
    if (found := _pivoted(curvature, slope, matrix, ends, sizes, equal)) is None:
        return None
    at.y, multipliers = found
    at.slacks[:count] = np.where(multipliers > 0, 0.0, ends - matrix @ at.y)[equal:].clip(0)
    if length is not None:
        multipliers *= _settle(at, length.sizes, float(program.objective.children[0].weight[0]))
    at.prices, at.duals[:count] = multipliers[:equal], multipliers[equal:]
    return at, sizes[equal:]


def _lone_length(objective: Rows) -> Length | None:
    """It has the same minimiser as its square."""
    if len(objective.children) != 1 or objective.affine.terms:
        return None
    node = objective.children[0].node
    return node if isinstance(node, Length) and node.count == 1 else None


def _is_quadratic(objective: Rows) -> bool:
    nodes = [child.node for child in objective.children]
    return bool(nodes) and all(
        isinstance(node, Squares | Quadratic) and not any(arm.children for arm in node.arms)
        for node in nodes
    )


def _settle(at: Iterate, sizes: Hinge, weight: float) -> float:
    """Give the sizes |a| of a length their values and multipliers. Returns w/2‖a‖, which turns the
    multipliers for ‖a‖² into those for w‖a‖."""
    sizes.value(at, Image(at.y))
    at.t[sizes.own] = own = sizes.arguments.max(axis=0)
    factor, below = weight / np.sqrt(own @ own), own - sizes.arguments
    shares = (below == 0) / np.count_nonzero(below == 0, axis=0)
    at.slacks[sizes.span] = below.ravel()
    at.duals[sizes.span] = (factor * own * shares).ravel() + 1e-300
    return float(factor / 2)


def _pivoted(
    hessian: Array, slope: Array, matrix: Array, ends: Array, sizes: Array, equal: int
) -> tuple[Array, Array] | None:
    """y and the rows' multipliers."""
    scale = hessian.diagonal() ** -0.5
    factor, failed = lapack.dpotrf(hessian * scale * scale[:, None], lower=True)
    if failed or not factor.diagonal().min() > LEAST_PIVOT:
        return None
    inverse = scale[:, None] * lapack.dtrtri(factor, lower=True)[0].T  # y = inverse @ z
    normals, free = matrix @ inverse, -slope @ inverse
    binding, fewest, slow = np.arange(len(ends)) < equal, len(ends) + 1, 0
    wrong = np.zeros(0, np.intp)
    for _ in range(MOST_GUESSES):
        own, multipliers, y = normals[binding], np.zeros(len(ends)), inverse @ free
        if len(own):
            schur, failed = lapack.dpotrf(own @ own.T)
            if (failed or len(own) > len(y)) and len(wrong) > 1:  # too many entered: take half back
                wrong, undone = np.array_split(wrong, 2)
                binding[undone] ^= True
                continue
            if failed:
                return None
            for _ in range(2):  # the second time takes out the first's rounding
                change = lapack.dpotrs(schur, (matrix @ y - ends)[binding])[0]
                y -= inverse @ (change @ own)
                multipliers[binding] += change
        broken = np.where(binding, multipliers < 0, matrix @ y - ends > ROUNDING * sizes)
        if not len(wrong := equal + broken[equal:].nonzero()[0]):
            return y, multipliers
        fewest, slow = (len(wrong), 0) if len(wrong) < fewest else (fewest, slow + 1)
        wrong = wrong if slow < SLOW_GUESSES else wrong[-1:]
        binding[wrong] ^= True
    return None
