"""The affine forms through which a problem sees some of its variables, and how nearly those
variables stand in for each other there.

A time stamp and a constant are an example: their columns differ in the twelfth digit. Then a long
step along one combination of them changes nothing much, and a slope that looks like rounding
matters. The measure is the least singular value of the forms, with rows and columns scaled alike.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from tailbound.arrays import Array, Indices, Mask, Matrix
from tailbound.csr import largest_of
from tailbound.execution.streams import Stream
from tailbound.problem.expressions.linear import compressed, dense
from tailbound.problem.expressions.node import Decision, Node, in_order
from tailbound.problem.expressions.program import Program
from tailbound.problem.model import Problem
from tailbound.problem.scenario_set import BLOCK_CELLS

MOST_COLUMNS = 1500  # beyond which the forms are not examined
SPARE_ROWS = 100  # of each form, beyond twice the columns
NULL = 2e-15  # of the largest singular value: below it, columns are dependent as given
PLAIN = 1e-5  # above it, nothing needs centring, and normal equations can tell so
SWEEPS = 3  # of scaling rows and columns in turn
MOST_PAIRS = 4  # of a scenario and an element, for each of those rows
RARE, ENOUGH = 0.125, 16  # a variable in fewer of them than this share and number gets more
SEARCHED_CELLS = 100_000_000  # the most work on finding those
THIN, THIN_CELLS = 0.03, 50_000  # forms are held sparse below this share, and above this size
REMEMBERED = 8  # sets of columns


def piece_forms(problem: Problem, columns: Indices) -> list[Array]:
    """For each piece: gradients, in these columns, of its largest affine parts in some scenarios.
    Answers are kept, since the frame and the proofs mostly ask for the same columns."""
    known: dict[bytes, list[Array]] = problem.cached(piece_forms, lambda _: {})
    if (found := known.get(key := columns.tobytes())) is None:
        found = [
            np.vstack([_gradients(problem, node, columns) for node in affine_parts([piece.node])])
            for piece in problem.form.pieces
        ]
        if len(known) > REMEMBERED:
            known.clear()
        known[key] = found
    return found


def affine_parts(roots: list[Node]) -> list[Node]:
    """The largest ones."""
    nodes = in_order(roots)
    curved: set[Node] = set()
    for node in (node for node in nodes if node.varies and node.args):
        if not node.operation.linear or curved.intersection(node.args):
            curved.add(node)
    parts = {arg for node in curved for arg in node.operation.followed(node.args)} | {*roots}
    return [node for node in nodes if node in parts and node.varies and node not in curved]


def _gradients(problem: Problem, node: Node, columns: Indices) -> Array:
    rng, most = problem.rng(Stream.SCALING), 2 * len(columns) + SPARE_ROWS
    count, chosen = 1 if not node.noise else max(2, most // node.size), None
    if problem.finite and node.noise:
        live = problem.rows.live
        chosen = live if len(live) <= count else rng.choice(live, count, replace=False)
        samples, count = problem.rows.take(chosen[None]), len(chosen)
    else:
        samples = problem.sample(rng, count).block(0, count)
    pairs = np.arange(count * node.size)
    if len(pairs) > MOST_PAIRS * most:
        pairs = rng.choice(pairs, MOST_PAIRS * most, replace=False)
    found = _gradients_at(problem, node, columns, samples, pairs)
    return found if chosen is None else _with_rare(problem, node, columns, chosen, found)


def _with_rare(
    problem: Problem, node: Node, columns: Indices, seen: Indices, found: Array
) -> Array:
    """Add gradients from other rows of the table, for the variables that few of these involve."""
    lacking = min(ENOUGH, int(RARE * len(seen))) - np.count_nonzero(found, axis=0)
    lacking *= variables_in(problem, node)[columns]
    if len(seen) == len(problem.rows.live) or (lacking <= 0).all():
        return found
    blocks = [found]
    for rows in shuffled_blocks(problem, node.size * (problem.domain.size + problem.width)):
        if (lacking <= 0).all():
            break
        if len(rows := np.setdiff1d(rows, seen)):
            pairs = np.arange(len(rows) * node.size)
            more = _gradients_at(problem, node, columns, problem.rows.take(rows[None]), pairs)
            uses = more != 0
            blocks.append(more[(uses & (uses.cumsum(axis=0) <= lacking)).any(axis=1)])
            lacking -= np.count_nonzero(blocks[-1], axis=0)
    return np.vstack(blocks)


def _gradients_at(
    problem: Problem, node: Node, columns: Indices, samples: list[Array], pairs: Indices
) -> Array:
    """A pair is scenario · size + element."""
    program, size, blocks = Program([node]), problem.domain.size, []
    step = max(1, 8 * BLOCK_CELLS // (program.width + size + node.size))
    for at in range(0, len(pairs), step):
        scenarios, elements = np.divmod(pairs[at : at + step], node.size)
        blocks.append(program.gradients(np.zeros(size), samples, scenarios, elements)[:, columns])
    found = np.vstack(blocks)
    found[~np.isfinite(found)] = 0.0
    return found


def variables_in(problem: Problem, node: Node) -> Mask:
    found = np.zeros(problem.domain.size, bool)
    for op in (each.op for each in in_order([node])):
        if isinstance(op, Decision):
            found[op.variable.span] = True
    return found


def shuffled_blocks(problem: Problem, cells: int) -> list[Indices]:
    """The table's rows in a random order, or as many as a search can afford at this cost each."""
    live = problem.rows.live
    count, step = min(len(live), 1 + SEARCHED_CELLS // cells), 1 + 8 * BLOCK_CELLS // cells
    order = problem.rng(Stream.SCALING).choice(live, count, replace=False)
    return np.split(order, range(step, count, step))


@dataclass(frozen=True)
class Spectrum:
    """Of forms whose columns have been divided by `scale`. The largest singular value is 1."""

    scale: Array
    values: Array
    vectors: Array | None  # in rows; None where the least value is all that matters

    @property
    def least(self) -> float:
        """Of those that are not null."""
        return float(self.values[self.values > NULL].min(initial=1.0))


def _equilibrated(forms: Array) -> tuple[Array | Matrix, Array]:
    """Without their empty rows, and sparse if they are large and thin; and the columns' scales."""
    size, used = forms.shape[1], forms != 0
    scale, filled = np.ones(size), used.any(axis=1)
    if forms.size > THIN_CELLS and np.count_nonzero(used) < THIN * filled.sum() * size:
        thin = compressed(forms)[filled]
        counts = np.diff(thin.indptr)
        for _ in range(SWEEPS):
            thin.data /= largest_of(thin.data, counts).repeat(counts)
            lengths = np.sqrt(np.bincount(thin.indices, thin.data**2, size))
            lengths[lengths == 0] = 1.0
            thin.data, scale = thin.data / lengths[thin.indices], scale * lengths
        return thin, scale
    forms = forms[filled]
    for _ in range(SWEEPS * bool(len(forms))):
        forms = forms / np.abs(forms).max(axis=1, keepdims=True)
        lengths = np.linalg.norm(forms, axis=0)
        lengths[lengths == 0] = 1.0
        forms, scale = forms / lengths, scale * lengths
    return forms, scale


def _gram(forms: Array | Matrix) -> Array:
    if isinstance(forms, np.ndarray):
        return forms.T @ forms
    long = np.diff(forms.indptr) > THIN * forms.shape[1]
    short, full = forms[~long], dense(forms[long])
    return np.asarray(full.T @ full + dense(short.T @ short))


def spectrum_of(given: Array) -> Spectrum:
    size, (forms, scale) = given.shape[1], _equilibrated(given)
    gram = _gram(forms)
    factor, failed = lapack.dpotrf(gram)
    ratio = 0.0 if failed else lapack.dpocon(factor, np.abs(gram).sum(axis=0).max())[0]
    if ratio > PLAIN**2:
        return Spectrum(scale, np.array([ratio**0.5]), None)
    padded = np.vstack([dense(forms), np.zeros((max(0, size - forms.shape[0]), size))])
    _, values, vectors = np.linalg.svd(padded, full_matrices=False)
    return Spectrum(scale, values / (values.max() or 1.0), vectors)


@dataclass(frozen=True)
class Frame:
    """Coordinates in which the free variables are far from dependent."""

    columns: Indices
    axes: Array  # the step in those variables, for a unit step in each coordinate
    dependent: Indices  # the variables that nearly are


def frame_of(problem: Problem) -> Frame | None:
    """None where the variables will do as they are."""
    return problem.cached(Frame, _frame)


def _frame(problem: Problem) -> Frame | None:
    domain, form = problem.domain, problem.form
    columns = np.flatnonzero(np.isinf(domain.hull.low) & np.isinf(domain.hull.high))
    if len(columns) < 2 or domain.size > MOST_COLUMNS:
        return None
    own = piece_forms(problem, columns)
    weighty = [each for piece, each in zip(form.pieces, own, strict=True) if piece.measure]
    linear, groups = form.linear[:, columns].toarray(), [weighty]  # a penalty hides nothing
    if len(weighty) < len(own) or linear.any():
        groups.append([*own, linear])
    for forms in groups:
        stacked = np.vstack([np.zeros((0, len(columns))), *forms])
        used = stacked.any(axis=0)  # the others would only make it singular
        if not used.all() and (not used.any() or spectrum_of(stacked[:, used]).least >= PLAIN):
            continue
        spectrum = spectrum_of(stacked)
        if spectrum.vectors is not None and spectrum.least < PLAIN:
            values = np.where(spectrum.values > NULL, spectrum.values, 1.0)
            weak = np.abs(spectrum.vectors[values < PLAIN]).max(axis=0) > PLAIN
            axes = spectrum.vectors.T / values / spectrum.scale[:, None]
            return Frame(columns, axes, columns[weak])
    return None
