"""The least of a linear function over the variables' sets, where some have no near bound.

Along such a variable any slope r at all gives minus infinity, and floating point always leaves one.
It can be forgiven if a small change of the multipliers would cancel it. With M the affine forms
that the multipliers weight, that relative change is about

    δ = the largest of (|v·r| + rounding) / σ, over the singular values σ and vectors v of M

and the bound is lowered by SAFETY · δ times the size of the functions. So where columns are nearly
dependent, σ is tiny and nothing is proved. Where they are exactly so, r has no part along v.
A slope that leads down to a near bound can instead be paid for there, which leaves its rounding.

A steep piece can make another's true slope look like rounding. So the bound is lowered by at least
SAFETY · |r|·|x|, and then holds for SAFETY times each variable's size around x, whatever r is.
Where |r|·|x| is a fair share of the functions' size, nothing is proved. Nor is anything at a point
so far out that the rounding of the weighted rows' products is such a share, of that size or of the
objective's products.
"""

import numpy as np

from tailbound.arrays import Array, Indices, Mask
from tailbound.certificates.nearby import nearby_slopes, rare_slopes
from tailbound.csr import combined
from tailbound.oracles.forms import MOST_COLUMNS, NULL, PLAIN, Spectrum, piece_forms, spectrum_of
from tailbound.oracles.magnitudes import LAST_DIGIT, worst_magnitudes
from tailbound.oracles.scaling import ADRIFT, scaling_of
from tailbound.problem.intervals import times
from tailbound.problem.model import Problem

FLAT = 1e-10  # of its terms: a steeper slope is never forgiven
LEVEL = 2e-13  # of its terms: the most that is put down to rounding with no further check
FAR = 1e4  # times a variable's size, beyond which its bound is as good as none
LOST = 1e-14  # of a constraint's products: what rounding may hide in its value
SIGNIFICANT = 1e-6  # of a slope's terms, that a form must make up to count among the multipliers'
SAFETY = 10.0
MOST_CHANGE = 1e-2  # δ, beyond which the multipliers say nothing
REMEMBERED = 8  # spectra


def lowest(
    problem: Problem, cost: Array, gross: Array, weights: Array, near: Array, size: float
) -> tuple[float, float]:
    """Of cost @ x, and the |r|·|x| beyond rounding that it forgives. `gross` sums the sizes of each
    cost's terms, `weights` are the rows', and `size` is that of the functions at `near`."""
    domain, (low, high) = problem.domain, problem.domain.hull
    plain = domain.lowest(cost)
    far = np.maximum(high - near, near - low) > FAR * (np.abs(near) + 1)
    for ball in domain.balls:
        far[ball.span] = False
    if not far.any() or np.isnan(plain):
        return plain, 0.0
    needed, rounding = combined(weights, problem.form.weights), LEVEL * gross @ np.abs(near)
    nearby, rare = nearby_slopes(problem, near, needed)
    gross = gross + nearby
    reduced, base = cost.copy(), sum(ball.lowest(cost[ball.span]) for ball in domain.balls)
    for ball in domain.balls:
        reduced[ball.span] = 0.0
    for budget in domain.budgets:
        price = budget.budget_price(cost[budget.span])
        reduced[budget.span] -= price
        gross[budget.span] += gross[budget.span].max()
        base += price * (budget.total or 0.0)
    corner = np.where(reduced > 0, low, high)
    steep = (np.abs(reduced) > FLAT * gross) & (np.abs(corner - near) > FAR * (np.abs(near) + 1))
    if steep.any() and rare[steep].all():
        gross += rare_slopes(problem, near, needed, far & rare)
    flat = far & (np.abs(reduced) <= FLAT * gross) & (gross > 0)
    if not flat.any() or times(reduced, np.where(flat, near, corner)).sum() == -np.inf:
        return plain, 0.0
    columns, blurred = np.flatnonzero(flat), False
    if scaling_of(problem).distance(near) > ADRIFT:
        products = weights * worst_magnitudes(problem, near)
        seen = min(size, products[0] or size)  # a gross violation must not pass for size
        blurred = not LAST_DIGIT * products[0] + LOST * products[1:].sum() <= MOST_CHANGE * seen

    def forgiving(chosen: Mask) -> tuple[float, float]:
        slope = (reduced * chosen)[columns]
        change = _change(problem, columns, slope, gross[columns], weights, needed)
        drift = float(np.abs(slope) @ np.abs(near[columns]))
        harmless = change < MOST_CHANGE and drift <= MOST_CHANGE * size + rounding and not blurred
        rest = base + times(reduced, np.where(chosen, near, corner)).sum()
        bound = rest - SAFETY * max(change * size, drift) if harmless else -np.inf
        return float(bound), max(float(drift - rounding), 0.0)

    held = flat & (np.abs(corner - near) <= SAFETY * np.abs(near))
    forgiven = max(map(forgiving, [flat, flat & ~held][: 1 + held.any()]))
    # A slope that rounds to zero proves no more than one that nearly does.
    if plain >= forgiven[0] and np.isfinite((high - low)[columns]).all():
        return plain, 0.0
    return forgiven


def _change(
    problem: Problem, columns: Indices, slope: Array, gross: Array, weights: Array, needed: Array
) -> float:
    """δ."""
    share = float((np.abs(slope) / gross).max())
    if len(columns) > MOST_COLUMNS:
        return share if share <= LEVEL else np.inf
    spectrum = _spectrum(problem, columns, gross, weights, needed)
    if spectrum.vectors is None:
        return (share + LAST_DIGIT) / spectrum.least
    slope, gross = slope / spectrum.scale, gross / spectrum.scale
    terms = np.abs(spectrum.vectors) @ gross
    along, null = np.abs(spectrum.vectors @ slope), spectrum.values <= NULL
    if null.any() and spectrum.least < PLAIN:  # the next in a falling series is not truly zero
        return np.inf
    if (along > LEVEL * np.maximum(terms, LAST_DIGIT * gross.max()))[null].any():
        return np.inf
    return float(
        ((along + LAST_DIGIT * terms)[~null] / spectrum.values[~null]).max(initial=0.0)
        / gross.max()
    )


def _spectrum(
    problem: Problem, columns: Indices, gross: Array, weights: Array, needed: Array
) -> Spectrum:
    """Of the forms that make up the slopes, and the budgets."""
    form, key = problem.form, columns.tobytes()
    known: dict[object, Spectrum] = problem.cached(Spectrum, lambda _: {})
    own, linear = piece_forms(problem, columns), form.linear[:, columns]
    rows = weights * (abs(linear) @ (1 / gross)) > SIGNIFICANT
    rows[0] = weights[0] > 0
    pieces = [
        bool(needed[piece.span].sum() * (np.abs(each).mean(axis=0) / gross).max() > SIGNIFICANT)
        or bool(piece.measure and needed[piece.span].max() >= SIGNIFICANT * needed.max() > 0)
        for piece, each in zip(form.pieces, own, strict=True)
    ]
    name = key, rows.tobytes(), tuple(pieces)
    if (spectrum := known.get(name)) is None:
        budgets = [
            (b.span.start <= columns) & (columns < b.span.stop) for b in problem.domain.budgets
        ]
        chosen = [each for each, counts in zip(own, pieces, strict=True) if counts]
        spectrum = spectrum_of(np.vstack([linear[rows].toarray(), *chosen, *budgets]))
    if len(known) > REMEMBERED:
        known.clear()
    known[name] = spectrum
    return spectrum
