"""Fit the shifted part of the mixture to the losses at a point, by the cross-entropy method.

The estimate of E φ(h − u) varies least under a density in proportion to |φ(h − u)| times the true
one. A pilot sample is weighted so, and a few equally likely normal laws N(m, s²I) are fitted to
it by expectation and maximisation. The fit decides only the variance: any laws give the right
weights.
"""

import math

import numpy as np

from tailbound.arrays import Array
from tailbound.problem.model import Problem
from tailbound.problem.sampling.directions import directions_at
from tailbound.problem.sampling.mixture import SHIFTS, Proposal, log_ratios, stratified
from tailbound.problem.sampling.space import space_of
from tailbound.problem.scenario_set import ScenarioSet

PILOTS = 3  # samples, each drawn with the shifts from the one before
PILOT_DRAWS = 4096
MOST_AXES = 256  # beyond which a pilot is too small to tell a shift from noise
FIT_STEPS = 6  # of expectation and maximisation
LEAST_SCALE = 0.8  # a narrower law would rest on the pilot's luck
MOST_ELEMENTS = 32  # of a vector term that are looked at, evenly spaced


def proposal_for(problem: Problem, rng: np.random.Generator, points: Array) -> Proposal:
    """The shifts are for the first of these points, and the directions for all."""
    proposal = Proposal(directions_at(problem, points))
    for _ in range(PILOTS if 0 < space_of(problem).count <= MOST_AXES else 0):
        pilot = stratified(problem, rng, PILOT_DRAWS, proposal)
        with np.errstate(all="ignore"):
            shares = _influence(problem, pilot.rows, points[0])
        if shares.any():
            proposal = Proposal(proposal.directions, *_fit(rng, pilot.z, shares / shares.sum()))
    return proposal


def _influence(problem: Problem, rows: ScenarioSet, x: Array) -> Array:
    """Each draw's share of Σ weight · |φ(h − u)|, added over the terms."""
    total = np.zeros(rows.count)
    for term in (term for term in problem.terms if not term.exact):
        losses = rows.values_of(term.loss, x)[:, :: math.ceil(term.loss.size / MOST_ELEMENTS)]
        for column in losses.T if np.isfinite(losses).all() else ():
            found = term.measure.weigh(column, rows.weights, rows.count)
            centre = found.value if term.measure.additive else found.threshold
            sizes = rows.probabilities() * term.measure.effect(
                column - centre, found.value - centre
            )
            if 0 < sizes.sum() < np.inf:
                total += sizes / (sizes.sum() * losses.shape[1])
    return total


def _fit(rng: np.random.Generator, z: Array, shares: Array) -> tuple[Array, Array]:
    """A mean within √(2 log axes) standard errors of zero is taken for noise."""
    means, scales = z[rng.choice(len(z), SHIFTS, p=shares)], np.ones((SHIFTS, 1))
    z, shares, axes = z[shares > 0], shares[shares > 0], z.shape[1]
    for _ in range(FIT_STEPS):
        owned = log_ratios(z, means, scales)
        owned -= owned.max(axis=0)
        np.exp(owned, out=owned)
        owned *= shares / owned.sum(axis=0)
        owned += np.finfo(float).tiny
        owned /= owned.sum(axis=1, keepdims=True)
        found = owned @ z
        noise = 2 * math.log(axes) * (owned * owned).sum(axis=1, keepdims=True)
        means = found * (found * found > noise)
        squares = owned @ (z * z) - 2 * means * found + means * means
        scales = np.sqrt(squares.mean(axis=1, keepdims=True).clip(LEAST_SCALE**2))
    return means, scales
