"""Whether each sampled loss has the moments that confidence limits need.

One random value at a time is sent far into a tail, with the others held at a few settings, and
the growth of the loss is compared with the fall of the probability. This measures the tail index
through any expression. A CVaR looks only at its upper tail.
"""

from collections.abc import Iterator

import numpy as np

from tailbound.arrays import Array
from tailbound.errors import invalid, shorten
from tailbound.execution.streams import Stream
from tailbound.kernels.projections import project
from tailbound.problem.distributions import Elliptical, Univariate, far_tails
from tailbound.problem.expressions.node import Node, Random, in_order
from tailbound.problem.expressions.nonlinear import Elementwise
from tailbound.problem.far_tails import lacks_moment
from tailbound.problem.model import Problem, Term
from tailbound.problem.sampling.axes import REACH
from tailbound.problem.sampling.space import space_of
from tailbound.problem.scenario_set import scenarios_of
from tailbound.problem.sources import Source

MOST_ELEMENTS = 128  # of one source that are tried, evenly spaced
SETTINGS = 6  # of the values that are held
TILT = 0.1  # of a ray off its axis, so that no element of a joint law stays at its mean
DISTANCES = (1.0, 1e-3, 1e3, 1e-6)  # from zero, of the points that are tried before a refusal
INWARD = 1e-6  # share of the way to the middle: on the very edge, a heavy term may vanish
POWERS = {"abs": 1.0, "square": 2.0, "sqrt": 0.5}  # at which these atoms leave zero


def refuse_heavy_tails(problem: Problem) -> None:
    """Where a loss has no variance at any point tried. Other cases are judged at the answer."""
    if problem.finite:
        return
    for term in problem.terms:
        found = None
        for x in points_across(problem):
            if (found := _heavy_source(problem, term, x, order=2)) is None:
                break
        if found:
            raise invalid(
                term.node.origin.partition(": '")[0],
                f"the loss in '{shorten(term.text)}' has no finite variance, through the far "
                f"values of '{shorten(found.name)}', so samples cannot bound it. Use a lighter "
                "tail, cap the random value with minimum and maximum, or give a scenario table.",
            )


def term_without_moment(problem: Problem, x: Array) -> Term | None:
    """At this point. Stratified draws need only a mean, and plain draws a variance."""
    order = 2 if space_of(problem).opaque else 1
    return next((t for t in problem.terms if _heavy_source(problem, t, x, order)), None)


def points_across(problem: Problem) -> Iterator[Array]:
    """The first is well inside the set, and at no special place."""
    domain, (low, high) = problem.domain, problem.domain.hull
    shares = problem.rng(Stream.CONSTANTS).uniform(0.3, 0.7, domain.size)
    first = np.where(np.isfinite(low), low, np.minimum(high, 1.0) - 1)
    middle = project(domain, first + shares * np.where(np.isfinite(high), high - first, 1.0))
    yield middle
    for distance in DISTANCES:
        for sign in (1, -1):
            yield (1 - INWARD) * project(domain, sign * distance * shares) + INWARD * middle


def _heavy_source(problem: Problem, term: Term, x: Array, order: int) -> Source | None:
    ends = np.array(term.loss.bounds)
    with np.errstate(all="ignore"):
        endless = ~np.isfinite(term.measure.disutility(ends)).all(axis=0)
    if term.exact or not endless.any():
        return None
    nodes, held = in_order([term.loss]), problem.cached(_settings, _settings)
    for index in (node.op.source for node in nodes if isinstance(node.op, Random)):
        source = problem.sources[index]
        for setting in range(SETTINGS):
            base = [values[setting : setting + 1] for values in held]
            if (rays := _rays(source, base[index][0])) is None:
                break
            far, logs = rays
            flat = np.vstack([base[index], *far])
            samples = [np.broadcast_to(b, (len(flat), b.shape[1])) for b in base]
            rows = scenarios_of([*samples[:index], flat, *samples[index + 1 :]], len(flat))
            with np.errstate(all="ignore"):
                losses = rows.values_of(term.loss, x)[:, endless]
                sizes = np.abs(term.measure.disutility(losses[1:] - losses[0]))
            if lacks_moment(sizes.reshape(2, len(logs[0]), -1), logs[..., None], order).any():
                return source
            if isinstance(source, Elliptical) or getattr(source, "continuous", False):
                signs = (np.sign(rows.values_of(root, x)) for root in _poles(nodes, order))
                if any((each.min(axis=0) * each.max(axis=0) < 0).any() for each in signs):
                    return source
    return None


def _settings(problem: Problem) -> list[Array]:
    """Ordinary values, but with listed outcomes at either end, where the rare ones are."""
    space, rng = space_of(problem), problem.rng(Stream.CONSTANTS)
    z = rng.normal(size=(SETTINGS, space.count))
    z[0], z[1] = np.abs(z[0]), -np.abs(z[1])
    z[:-2] = np.where(space.listed, REACH * np.sign(z[:-2]), z[:-2])
    return space.values(z, rng)


def _rays(source: Source, held: Array) -> tuple[Array, Array] | None:
    """Pairs of far values, 2 × rays × elements, and the logarithms of their probabilities."""
    chosen = np.unique(np.linspace(0, source.size - 1, MOST_ELEMENTS).astype(np.intp))
    values, logs = [], []
    for k in chosen:
        if isinstance(source, Univariate):
            for pair in far_tails(source.family, tuple(float(s[k]) for s in source.shapes)):
                if not np.isnan(pair.logs).any():
                    values.append(np.tile(held, (2, 1)))
                    values[-1][:, k] = source.loc[k] + source.scale[k] * pair.values
                    logs.append(pair.logs)
        elif isinstance(source, Elliptical):
            tilt = TILT * np.cos(np.arange(source.size)) / np.sqrt(source.size)
            ray = source.factor[k] + tilt @ source.factor
            for pair in far_tails("t", (source.df,)) if source.df else far_tails("norm", ()):
                values.append(source.mean + pair.values[:, None] * ray)
                logs.append(pair.logs)
    return (np.stack(values, axis=1), np.stack(logs, axis=1)) if values else None


def _poles(nodes: list[Node], order: int) -> Iterator[Node]:
    """Each v that stands in some |v|⁻ᵖ with p·order ≥ 1, which has no such moment if v has a
    density at zero."""
    for node in nodes:
        power = 1.0
        while isinstance(op := node.op, Elementwise) and op.name in (*POWERS, "power"):
            power, node = power * POWERS.get(op.name, op.parameter), node.args[0]
        if node.noise and power * order <= -1:
            yield node
