"""Whether each sampled loss has the moments that confidence limits need.

One random value at a time is sent far into a tail, with the others held at a few settings, and
the growth of the loss is compared with the fall of the probability. This measures the tail index
through any expression. A CVaR looks only at its upper tail.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array, Mask
from tailbound.errors import invalid, shorten
from tailbound.execution.streams import Stream
from tailbound.kernels.projections import project
from tailbound.problem.distributions import Elliptical, Univariate, far_tails
from tailbound.problem.expressions.node import Node, Random, in_order
from tailbound.problem.expressions.nonlinear import Elementwise
from tailbound.problem.far_tails import Ladder, lacks_moment
from tailbound.problem.model import Problem, Term
from tailbound.problem.risk.entropy import Entropic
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
STEEPENING = 1.02  # of a loss against log(1/p), from one point of a ladder to the next
INSIDE = 0.3, 0.7  # of each variable's range, between which the first point lies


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
    shares = problem.rng(Stream.CONSTANTS).uniform(*INSIDE, domain.size)
    first = np.where(np.isfinite(low), low, np.minimum(high, 1.0) - 1)
    middle = project(domain, first + shares * np.where(np.isfinite(high), high - first, 1.0))
    yield middle
    for distance in DISTANCES:
        for sign in (1, -1):
            yield (1 - INWARD) * project(domain, sign * distance * shares) + INWARD * middle


def _heavy_source(problem: Problem, term: Term, x: Array, order: int) -> Source | None:
    with np.errstate(all="ignore"):
        endless = np.asarray(~np.isfinite(term.measure.effect(np.array(term.loss.bounds))).all(0))
    if term.exact or not endless.any():
        return None
    nodes, held = in_order([term.loss]), problem.cached(_settings, _settings)
    for index in (node.op.source for node in nodes if isinstance(node.op, Random)):
        for setting in range(SETTINGS):
            probe = _Probe(term, x, [values[setting] for values in held], index, endless)
            rays = list(_rays(problem.sources[index], probe.held[index]))
            if rays and (probe.grows(rays, order) or probe.crosses(rays, _poles(nodes, order))):
                return problem.sources[index]
    return None


@dataclass(frozen=True)
class _Ray:
    """A source's values are origin + step × direction, for each step of the ladder."""

    origin: Array
    direction: Array
    ladder: Ladder
    continuous: bool

    def points(self, first: int = -2) -> Array:
        return self.origin + self.ladder.values[first:, None] * self.direction


@dataclass(frozen=True)
class _Probe:
    term: Term
    x: Array
    held: list[Array]  # each source's values
    index: int  # of the source that moves
    elements: Mask  # of the loss, that have no bound

    def grows(self, rays: list[_Ray], order: int) -> bool:
        if isinstance(self.term.measure, Entropic) and any(map(self._outruns_logarithm, rays)):
            return True
        sizes = self._sizes([ray.points() for ray in rays]).reshape(len(rays), 2, -1)
        for ray, pair in zip(rays, sizes, strict=True):
            logs = ray.ladder.logs
            if not np.isfinite(pair).all():  # perhaps only on the way, as in log(1 + exp(e))
                pair = self._sizes([ray.points(0)])
                sound = int(np.isfinite(pair).all(axis=1).argmin())
                if sound < 2:
                    continue  # a sample overflows too, and its error names the expression
                pair, logs = pair[:sound], logs[:sound]
            if lacks_moment(pair, logs, order).any():
                return True
        return False

    def _outruns_logarithm(self, ray: _Ray) -> bool:
        """A loss that grows faster than log(1/p) has no exponential moment, however small it is."""
        losses = self._values(self.term.loss, [ray.points(-3)])[1:, self.elements]
        with np.errstate(all="ignore"):
            before, last = np.diff(losses, axis=0) / -np.diff(ray.ladder.logs[-3:])[:, None]
        return bool(((before > 0) & (last > STEEPENING * before)).any())

    def crosses(self, rays: list[_Ray], nodes: Iterator[Node]) -> bool:
        """Whether one of the nodes passes through zero."""
        points = [ray.points() for ray in rays if ray.continuous]
        signs = (np.sign(self._values(node, points)) for node in nodes)
        return any((each.min(axis=0) * each.max(axis=0) < 0).any() for each in signs)

    def _values(self, node: Node, points: list[Array]) -> Array:
        """With everything held, and then at each point."""
        moved = np.vstack([self.held[self.index], *points])
        samples = [np.broadcast_to(each, (len(moved), len(each))) for each in self.held]
        samples[self.index] = moved
        return scenarios_of(samples, len(moved)).values_of(node, self.x)

    def _sizes(self, points: list[Array]) -> Array:
        losses = self._values(self.term.loss, points)[:, self.elements]
        with np.errstate(all="ignore"):
            return self.term.measure.effect(losses[1:] - losses[0])


def _settings(problem: Problem) -> list[Array]:
    """Ordinary values, but with listed outcomes at either end, where the rare ones are."""
    space, rng = space_of(problem), problem.rng(Stream.CONSTANTS)
    z = rng.normal(size=(SETTINGS, space.count))
    z[0], z[1] = np.abs(z[0]), -np.abs(z[1])
    z[:-2] = np.where(space.listed, REACH * np.sign(z[:-2]), z[:-2])
    return space.values(z, rng)


def _rays(source: Source, held: Array) -> Iterator[_Ray]:
    for k in np.unique(np.linspace(0, source.size - 1, MOST_ELEMENTS).astype(np.intp)):
        if isinstance(source, Univariate):
            own, form = np.arange(source.size) == k, tuple(float(s[k]) for s in source.shapes)
            origin, offset = np.where(own, source.loc, held), source.loc[k] / source.scale[k]
            endless = np.isinf(source.support.low[k]) and np.isinf(source.support.high[k])
            for ladder in far_tails(source.family, form, 0.0 if endless else float(offset)):
                yield _Ray(origin, own * source.scale, ladder, source.continuous)
        elif isinstance(source, Elliptical):
            tilt = TILT * np.cos(np.arange(source.size)) / np.sqrt(source.size)
            direction = source.factor[k] + tilt @ source.factor
            for ladder in far_tails("t", (source.df,)) if source.df else far_tails("norm", ()):
                yield _Ray(np.asarray(source.mean), direction, ladder, True)


def _poles(nodes: list[Node], order: int) -> Iterator[Node]:
    """Each v that stands in some |v|⁻ᵖ with p·order ≥ 1, which has no such moment if v has a
    density at zero."""
    for node in nodes:
        power = 1.0
        while isinstance(op := node.op, Elementwise) and op.name in (*POWERS, "power"):
            power, node = power * POWERS.get(op.name, op.parameter), node.args[0]
        if node.noise and power * order <= -1:
            yield node
