"""The interior-point step: solve the working set's model by Newton's method.

Its multipliers are only hints. The shares are put back into each measure's dual set, the
expressions themselves give a minorant with them, and the bound comes from that.
"""

import time
from collections import defaultdict
from dataclasses import replace
from typing import ClassVar

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.dual_bound import Proof, prove
from tailbound.csr import combined, row_sums, rows_of
from tailbound.interior.active_set import solved_outright
from tailbound.interior.affine import Scene
from tailbound.interior.lifting import Unsuitable
from tailbound.interior.mending import mended
from tailbound.interior.solver import Ending, Progress, Solver
from tailbound.interior.start import first_iterate
from tailbound.kernels.projections import fit_shares, project
from tailbound.oracles.minorant import Minorant, minorant_of
from tailbound.problem.expressions.node import Node
from tailbound.problem.risk.measure import FullMeasure
from tailbound.problem.sets import Domain, Variable
from tailbound.refinement.model import Model
from tailbound.refinement.step import Proposal, Task
from tailbound.refinement.working_set import Band

PAUSE_SECONDS = 0.5  # for a checkpoint; where the pauses fall changes nothing
INSIDE = 0.3  # of the way from its bounds to the middle, that the start is moved at least
AMPLE = 30.0  # times a row's shortfall, since shortfalls add up along a chain of balances
LEAST_GUESS = 5.0  # times the goal's penalty, shared among the rows: the least first multiplier
# Multipliers on their way to zero leave a slope along a free variable. These shares count as zero,
# in turn, until the bound is tight.
NEGLIGIBLE = (0.0, 1e-13, 1e-10)
SAFETY = 0.25  # of the gap that is wanted, to which the model is solved
CHEAP_DIGITS = 1e-9  # of the value, to which it is solved anyway if it holds every row


class InteriorPoint:
    first_order: ClassVar[bool] = False
    patience: ClassVar[int] = 1

    def __init__(self) -> None:
        self._paused: tuple[Progress, Model] | None = None  # saves building the model again

    def propose(self, task: Task, memory: Progress | None) -> Proposal:
        with np.errstate(all="ignore"):
            try:
                kept = self._paused and self._paused[0] is memory and self._paused[1]
                model = kept or _model(task)
            except (Unsuitable, RecursionError):
                return Proposal([], task.proof)
            if task.hurried and memory:
                reached = memory.at.y, memory.best.y
                return Proposal([_point(task, model, y) for y in reached], task.proof)
            if memory is None and (solver := _outright(task, model)):
                return _proposal(task, model, solver, "converged")
            return self._solve(task, model, memory or _first_progress(task, model, model.radius))

    def _solve(self, task: Task, model: Model, progress: Progress) -> Proposal:
        solver, pause = _solver(task, model, progress), time.monotonic() + PAUSE_SECONDS
        while (ending := solver.step()) is None:
            if time.monotonic() > pause:
                self._paused = solver.progress, model
                return Proposal([], task.proof, solver.progress, paused=True)
        first_try = ending == "stuck" and np.array_equal(progress.radius, model.radius)
        if first_try and (wider := solver.wider_radius()) is not None:
            return self._solve(task, model, _first_progress(task, model, wider))
        self._paused = None
        return _proposal(task, model, solver, ending)


def _solver(task: Task, model: Model, progress: Progress) -> Solver:
    accuracy, hull = task.accuracy, model.problem.domain.hull

    def need(value: float) -> float:
        return SAFETY * accuracy.gap(value)

    def aim(value: float) -> float:
        if accuracy.rounding is None or not task.working.whole:
            return need(value)
        return min(need(value), SAFETY * max(CHEAP_DIGITS * abs(value), accuracy.rounding))

    enough = aim(0.0) if task.goal.feasibility else -np.inf
    return Solver(model.program, progress, aim, need, hull.high - hull.low, enough)


def _outright(task: Task, model: Model) -> Solver | None:
    """At the solution, if pivoting finds one that Newton's method would end at."""
    if found := solved_outright(model.program, model.radius):
        at, sizes = found
        solver = _solver(task, model, Progress(at, model.radius, sizes, np.inf, at))
        return solver if solver.assess() == "converged" else None
    return None


def _proposal(task: Task, model: Model, solver: Solver, ending: Ending) -> Proposal:
    best, last = solver.progress.best, solver.progress.at
    steps = [solver.snapped() if ending == "converged" else None, best.y]
    steps += [last.y] * (last is not best)
    points = [_point(task, model, y) for y in steps if y is not None]
    if steps[0] is not None and _breaks_linear_rows(task, points[0]):
        del points[0]
    points = points if task.working.whole else points[:1]  # a pass is dear
    proof: Proof | None = None
    for negligible in NEGLIGIBLE:
        objective = solver.cleaned(best, negligible)
        multipliers = model.multipliers(best)
        sizes = multipliers * task.scaling.units
        multipliers *= sizes >= negligible * (sizes.sum() + task.goal.weights @ task.scaling.units)
        found = _proof(task, model, model.point(best.y), multipliers)
        proof = proof.or_better(found) if proof else found
        if objective - proof.bound <= task.accuracy.gap(objective) or ending == "diverged":
            break
    assert proof is not None
    solved = ending == "converged"
    return Proposal(points, proof, None, 2 * proof.multipliers * solved, failed=not solved)


def _linear_excess(task: Task, x: Array) -> Array:
    """Of the rows that have no pieces, over their limits."""
    form = task.working.problem.form
    return np.where(form.has_pieces, 0.0, form.linear @ x + form.offset - task.goal.limits)


def _breaks_linear_rows(task: Task, x: Array) -> bool:
    plain = not task.working.problem.form.has_pieces.all()
    return plain and bool((_linear_excess(task, x) > task.accuracy.violations).any())


def _point(task: Task, model: Model, y: Array) -> Array:
    """With rounding taken out of the linear rows and the sets' terms."""
    domain, check = model.problem.domain, task.working.context.check
    radius = model.radius[: domain.size]
    x = _in_sets(domain, np.clip(model.point(y), *domain.hull), radius)
    found = mended(model.problem, x, task.goal.limits, radius, check)
    return x if found is None else _in_sets(domain, found, radius)


def _in_sets(domain: Domain, x: Array, radius: Array) -> Array:
    """Without moving a variable off its bound."""
    ease = np.minimum(np.minimum(x - domain.lower, domain.upper - x), radius)
    for ball in domain.balls:
        ease[ball.span] = 1.0
    return project(domain, x, (ease / (ease.max() or 1.0)).clip(1e-30))


def _model(task: Task) -> Model:
    domain, origin = task.working.problem.domain, task.working.origin.x
    endless = np.isinf(domain.hull.high - domain.hull.low)  # their scales are for moving alone
    scale = task.scaling.scale / np.where(endless, np.sqrt(endless.sum()), 1.0)
    scale *= np.maximum(1.0, endless * task.scaling.distance(origin))  # any may follow the farthest
    scale = np.maximum(scale, np.abs(origin - task.scaling.metrics.x))
    if endless.any():
        scale = np.where(endless, np.maximum(scale, AMPLE * _shortfalls(task, origin)), scale)
    centre = _interior(domain, origin, scale)
    room = np.minimum(centre - domain.lower, domain.upper - centre)
    radius = np.where(room > 0, np.minimum(scale, room), scale)
    limits = task.goal.limits - (0.0 if task.working.whole else task.accuracy.margins)
    return Model(task.working, task.goal, limits, centre, radius)


def _shortfalls(task: Task, x: Array) -> Array:
    """How far each variable must move to mend its worst linear equality, if all in it do."""
    problem, found = task.working.problem, np.zeros(len(x))
    linear, excess = problem.form.linear, np.zeros(problem.row_count)
    if balances := [each.all_rows for each in problem.constraints if each.mirror]:
        rows = np.r_[*balances]
        excess[rows] = _linear_excess(task, x)[rows]
        each = excess / row_sums(linear, np.abs(linear.data)).clip(1e-300)
        np.maximum.at(found, linear.indices, each[rows_of(linear)])
    return found


def _interior(domain: Domain, x: Array, scale: Array) -> Array:
    """The nearest point that is well inside the sets."""
    low, high = domain.hull
    inner = []
    for variable in domain.variables:
        span = variable.span
        margin = INSIDE * np.minimum((high - low)[span] / 2, scale[span])
        if variable.total is not None and margin.any():
            spare = min(variable.total - low[span].sum(), high[span].sum() - variable.total)
            margin *= min(1.0, INSIDE * max(spare, 0.0) / margin.sum())
        inner.append(_shrunk(variable, margin))
    return project(Domain(inner), x)


def _shrunk(variable: Variable, margin: Array) -> Variable:
    if variable.radius is not None:
        return replace(variable, radius=(1 - INSIDE) * variable.radius)
    low, high = variable.hull
    return replace(variable, lower=low + margin, upper=high - margin)


def _first_progress(task: Task, model: Model, radius: Array) -> Progress:
    goal = task.goal
    least = LEAST_GUESS * goal.penalty / max(1, np.isfinite(goal.limits).sum()) ** 0.5
    unit = float((goal.weights + goal.penalty * goal.feasibility) @ task.scaling.units)
    guess = model.guess(np.maximum(task.proof.multipliers, least), unit)
    at, sizes = first_iterate(model.program, radius, guess)
    return Progress(at, radius, sizes, float(at.slacks @ at.duals), at)


def _proof(task: Task, model: Model, x: Array, multipliers: Array) -> Proof:
    working, problem, origin = task.working, model.problem, task.working.origin
    needed = combined(task.goal.weights + multipliers, problem.form.weights)
    hints, shares = _hints(model), _shares(model) | _full_shares(model)
    total = Minorant.through(x, 0.0, 0 * x)
    for piece in (piece for piece in problem.form.pieces if needed[piece.span].any()):
        own = piece.sign * needed[piece.span]
        if piece not in model.scenes:  # an affine mean
            wanted = np.zeros(len(needed), bool)
            wanted[piece.span] = True
            slope = needed[wanted] @ working.table.subgradients(origin, wanted)
            total = total.plus(
                Minorant.through(origin.x, float(needed[wanted] @ origin.pieces[wanted]), slope)
            )
            continue
        scene = model.scenes[piece]
        chances = working.rows.probabilities(scene.rows) if piece.measure else np.ones(1)
        weights = chances[:, None] * own
        if piece.has_threshold:
            weights = np.zeros(weights.shape)
            for band in (band for band in working.every if band.piece is piece):
                weight = own[band.element]
                every = not piece.banded and len(band.rows) == len(scene.rows)
                places = slice(None) if every else np.searchsorted(scene.rows, band.rows)
                held, penalty = shares.get(band, (band.caps, 0.0))
                weights[places, band.element] = weight * held
                above = weight * (band.above - penalty)
                total = total.plus(Minorant.through(origin.x, above, weight * band.slope))
        if len(scene.rows):
            total = total.plus(minorant_of(piece.node, x, scene.samples, weights, hints[scene]))
    return prove(problem, total, task.goal.weights, multipliers, task.goal.limits, x)


def _shares(model: Model) -> dict[Band, tuple[Array, float]]:
    """Within the caps, and filling the room. Copies of a tail count by their multipliers."""
    sums: dict[Band, Array] = {}
    weights: dict[Band, Array] = {}
    slopes = {each.node: each.slopes for each in model.tails}
    read = {node: reader() for node, reader in slopes.items()}
    for each in model.tails:
        weight = each.node.weight[each.span].clip(1e-300)
        sums[each.band] = sums.get(each.band, 0.0) + weight * read[each.node][each.span]
        weights[each.band] = weights.get(each.band, 0.0) + weight
    found = {}
    for band in (
        band for band in model.working.every if band.piece.banded and band.caps.sum() > band.room
    ):
        caps = band.caps.clip(max=2 * band.room)
        shares = caps * (sums[band] / weights[band] if band in sums else 0.5)
        ease = (shares * (1 - shares / caps)).clip(1e-30 * caps)
        fitted = fit_shares(shares, caps, band.room, ease)
        found[band] = shares if fitted else np.full(len(caps), np.nan), 0.0
    return found


def _full_shares(model: Model) -> dict[Band, tuple[Array, float]]:
    """With their penalties. A measure that the model does not hold has the origin's shares."""
    sums: dict[Band, Array] = {}
    for bands, reader in model.full:
        for band, column in zip(bands, np.vstack(reader()).T, strict=True):
            sums[band] = sums.get(band, 0.0) + column
    found = {}
    for band in model.working.every:
        if isinstance(measure := band.piece.risk, FullMeasure) and band.room:
            own = sums.get(band, np.zeros(1))
            shares = own[1:] / own[0] if own[0] > 0 else band.tail.shares
            found[band] = measure.admitted(shares, band.caps)
    return found


def _hints(model: Model) -> dict[Scene, dict[Node, Array]]:
    """Copies of a value count by their multipliers. Where there is none, the hint is NaN."""
    sums: dict[tuple[Scene, Node], Array] = {}
    for each in model.lifter.readings:
        node, hint = each.node, each.hint()
        size = max(node.size, node.args[0].size)
        count = len(each.scene.rows) if node.noise else 1
        cells = each.elements + size * each.scenarios * bool(node.noise)
        weight = np.resize(np.abs(each.tree_node.passed_on).clip(1e-300), len(hint))
        both = np.array([np.bincount(cells, v, count * size) for v in (weight * hint, weight)])
        sums[each.scene, node] = sums.get((each.scene, node), 0.0) + both.reshape(2, 1, count, size)
    hints: dict[Scene, dict[Node, Array]] = defaultdict(dict)
    for (scene, node), (total, weight) in sums.items():
        hints[scene][node] = total / weight
    return hints
