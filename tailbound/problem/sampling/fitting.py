"""Fit the shifted part of the mixture to the losses at a point, by the cross-entropy method.

The estimate of E φ(h − u) varies least under a density in proportion to |φ(h − u)| times the true
one. A pilot sample is weighted so, and the means of equally likely unit normal laws are fitted to
it by expectation and maximisation. The fit decides only the variance: any shifts give the right
weights.
"""

import math

import numpy as np
from scipy import special

from tailbound.arrays import Array
from tailbound.problem.model import Problem
from tailbound.problem.sampling.directions import directions_at
from tailbound.problem.sampling.mixture import SHIFTS, Proposal, stratified
from tailbound.problem.sampling.space import space_of
from tailbound.problem.scenario_set import ScenarioSet

PILOTS = 2  # samples, each drawn with the shifts from the one before
PILOT_DRAWS = 8192
MOST_AXES = 256  # beyond which a pilot is too small to tell a shift from noise
FIT_STEPS = 8
MOST_ELEMENTS = 32  # of a vector term that are looked at, evenly spaced


def proposal_for(problem: Problem, rng: np.random.Generator, points: Array) -> Proposal:
    """The shifts are for the first of these points, and the directions for all."""
    proposal = Proposal(directions_at(problem, points))
    for _ in range(PILOTS if 0 < space_of(problem).count <= MOST_AXES else 0):
        pilot = stratified(problem, rng, PILOT_DRAWS, proposal)
        with np.errstate(all="ignore"):
            shares = _influence(problem, pilot.rows, points[0])
        if shares.any():
            proposal = Proposal(proposal.directions, _means(rng, pilot.z, shares / shares.sum()))
    return proposal


def _influence(problem: Problem, rows: ScenarioSet, x: Array) -> Array:
    """Each draw's share of Σ weight · |φ(h − u)|, added over the terms."""
    total = np.zeros(rows.count)
    for term in (term for term in problem.terms if not term.exact):
        losses = rows.values_of(term.loss, x)[:, :: math.ceil(term.loss.size / MOST_ELEMENTS)]
        for column in losses.T if np.isfinite(losses).all() else ():
            found = term.measure.weigh(column, rows.weights, rows.count)
            centre = found.value if term.measure.additive else found.threshold
            sizes = rows.weights * np.abs(term.measure.disutility(column - centre))
            if 0 < sizes.sum() < np.inf:
                total += sizes / (sizes.sum() * losses.shape[1])
    return total


def _means(rng: np.random.Generator, z: Array, shares: Array) -> Array:
    """A coordinate within √(2 log axes) standard errors of zero is taken for noise."""
    means = z[rng.choice(len(z), SHIFTS, p=shares)]
    z, shares = z[shares > 0], shares[shares > 0]
    for _ in range(FIT_STEPS):
        owned = special.softmax(z @ means.T - (means * means).sum(axis=1) / 2, axis=1)
        owned = owned * shares[:, None] + np.finfo(float).tiny
        owned /= owned.sum(axis=0)
        means = owned.T @ z
        noise = 2 * math.log(z.shape[1]) * (owned * owned).sum(axis=0)[:, None]
        means *= means * means > noise
    return np.asarray(means)
