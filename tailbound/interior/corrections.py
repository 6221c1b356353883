"""Iterative refinement of a Newton direction.

A factorisation raises its diagonal, so each correction undoes only a little of the error along a
direction of slight curvature. Far from the optimum that is welcome: it keeps such steps short.
Near it, generalised conjugate residuals remove the rest. With r the first residual and eₖ what
correction k adds to it, all the corrections so far are taken in the shares

    c = argmin ‖(r + Σ cₖ eₖ) / allowed‖
"""

from dataclasses import replace

import numpy as np

from tailbound.arrays import Array
from tailbound.interior.program import LiftedProgram, Residuals
from tailbound.interior.rows import Iterate

MOST_CORRECTIONS = 20
KEPT_PAIRS = 2**21  # inequalities in all the corrections that are kept, which bounds their memory
FEW_CORRECTIONS = 4  # of the plain kind, or of a program beyond that
PATIENCE = 3  # corrections in a row that do not help


def excess_of(left: Residuals, allowed: Array) -> float:
    """At most 1 passes. The gradient's entries count together, and each equality by itself."""
    shares, split = np.abs(_stacked(left) / allowed), len(left.gradient)
    return max(float(shares[:split].sum()), float(shares[split:].max(initial=0.0)))


def corrected(program: LiftedProgram, step: Iterate, left: Residuals, allowed: Array) -> Iterate:
    """Plainly, while that is quick. `left` is what the step leaves in Newton's equations."""
    excess = excess_of(left, allowed)
    for _ in range(FEW_CORRECTIONS):
        if not excess > 1:
            break
        change, after = program.correction(left)
        assert after is not None
        left, before, excess = after, excess, excess_of(after, allowed)
        if excess < before:
            step = step.moved(change)
        if not excess < before / 2:
            break
    return step


def fully_corrected(
    program: LiftedProgram, step: Iterate, left: Residuals, allowed: Array
) -> Iterate:
    """By conjugate residuals."""
    first, excess, split = _stacked(left), excess_of(left, allowed), len(left.gradient)
    most = min(max(KEPT_PAIRS // (1 + program.pairs), FEW_CORRECTIONS), MOST_CORRECTIONS)
    changes: list[Iterate] = []
    effects, shares = np.zeros((len(first), 0)), np.zeros(0)
    while excess > 1 and len(changes) < min(len(shares) + PATIENCE, most):
        change, after = program.correction(left)
        assert after is not None
        effects = np.c_[effects, _stacked(after) - _stacked(left)]
        scaled = np.c_[effects, first] / allowed[:, None]
        if not np.isfinite(scaled).all():
            break
        best = np.linalg.lstsq(scaled[:, :-1], -scaled[:, -1], rcond=None)[0]
        rest = first + effects @ best
        left = replace(left, gradient=rest[:split], equalities=rest[split:])
        changes.append(change)
        if (now := excess_of(left, allowed)) < excess:
            excess, shares = now, best
    for change, share in zip(changes, shares, strict=False):
        step = step.moved(change, share, share)
    return step


def _stacked(left: Residuals) -> Array:
    return np.append(left.gradient, left.equalities)
