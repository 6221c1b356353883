"""F⁻¹(Φ(z)), which turns a standard normal z into a draw of any law.

SciPy's quantiles of many laws take a search for each value. That function is smooth in z, so it is
tabulated: a polynomial for each short cell. A cell is used only if it gives SciPy's values, at
points that it was not made from, to about twelve digits.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from tailbound.arrays import Array
from tailbound.problem.distributions import family
from tailbound.problem.far_tails import quietly

EDGE, CELLS_A_UNIT, TERMS = 8, 16, 8  # the largest |z|; and of each cell's polynomial
NODES = -np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)  # Chebyshev's, across a cell
CHECKS = np.array([-1.0, 0.0, 1.0])  # where that interpolation errs most
TOLERANCE = 1e-11  # of the change across a cell
ROUNDING = 1e-15  # of the value
REMEMBERED = 256  # laws


def exact_quantiles(law: Any, shapes: list[Array], z: Array) -> Array:
    """With each tail from its own side, so that neither loses digits."""
    tails, found = special.ndtr(-np.abs(z)), np.empty(z.shape)
    with quietly():
        for side, inverse in ((z <= 0, law.ppf), (z > 0, law.isf)):
            own = [s[0] if (s == s[0]).all() else np.broadcast_to(s, z.shape)[side] for s in shapes]
            if side.any():
                found[side] = inverse(tails[side], *own)
    return found


def quantiles(name: str, shapes: list[Array], z: Array) -> Array:
    """Of a continuous family."""
    alike = all((each == each[0]).all() for each in shapes)
    table = _table(name, tuple(float(each[0]) for each in shapes)) if alike else None
    if table is None:
        return exact_quantiles(family(name), shapes, z)
    places = z * CELLS_A_UNIT
    starts = np.floor(places)
    cells = (starts + EDGE * CELLS_A_UNIT + 1).astype(np.intp)
    found = _polynomial(table.take(cells, axis=1, mode="clip"), 2 * (places - starts) - 1)
    if (rough := np.isnan(found)).any():
        found[rough] = exact_quantiles(family(name), [each[:1] for each in shapes], z[rough])
    return found


def _polynomial(coefficients: Array, at: Array) -> Array:
    total = coefficients[0]
    for each in coefficients[1:]:
        total = total * at + each
    return np.asarray(total)


@lru_cache(REMEMBERED)
def _table(name: str, shapes: tuple[float, ...]) -> Array | None:
    """Terms × cells, with NaN in those that fail, and in one more at each end."""
    starts = np.arange(-EDGE * CELLS_A_UNIT, EDGE * CELLS_A_UNIT)
    z = (starts + (1 + np.append(NODES, CHECKS)[:, None]) / 2) / CELLS_A_UNIT
    try:
        values = exact_quantiles(family(name), [np.array([each]) for each in shapes], z)
    except (ArithmeticError, ValueError, RuntimeError):
        return None
    with np.errstate(all="ignore"):
        middle = values[TERMS + 1]
        table = np.linalg.inv(np.vander(NODES)) @ (values[:TERMS] - middle)
        table[-1] += middle
        errors = np.abs(_polynomial(table, CHECKS[:, None]) - values[TERMS:]).max(axis=0)
        sound = errors <= TOLERANCE * np.ptp(values, axis=0) + ROUNDING * np.abs(middle)
    table = np.where(sound & np.isfinite(errors), table, np.nan)
    return np.pad(table, ((0, 0), (1, 1)), constant_values=np.nan)
