"""The inverse of a basis in product form, B⁻¹ = Eₖ⁻¹ ⋯ E₁⁻¹, compiled.

Each E is the identity with one column replaced, that of its pivot's row. The matrix's last columns
are the slacks', which are the identity and so need no E.
"""

from typing import NamedTuple

import numpy as np

from tailbound.arrays import AnyArray, Array, Indices
from tailbound.jit import inner

PLACE = np.uint32  # with no sign, compiled code need not check an index for one
ZERO = 1e-14  # a smaller entry is rounding
LEAST_PIVOT = 1e-7


class Sparse(NamedTuple):
    """By rows or by columns."""

    starts: AnyArray  # of PLACE, as the next is
    places: AnyArray
    values: Array


class Inverse(NamedTuple):
    etas: Sparse  # the replaced columns, each with its pivot first
    factors: Indices  # how many there are, as its one element
    basis: Indices  # the column whose pivot is in each row
    v: Array  # the vector that is worked on, which is left zero after use
    scratch: Indices


def new_inverse(size: int, entries: int, updates: int) -> Inverse:
    """With room for a factorisation of so many entries, and then for so many pivots."""
    room = entries + (updates + 1) * size
    etas = Sparse(np.zeros(size + updates + 2, PLACE), np.empty(room, PLACE), np.empty(room))
    counts = np.zeros(1, np.intp), np.zeros(size, np.intp)
    return Inverse(etas, *counts, np.zeros(size), np.zeros((4, size), np.intp))


@inner
def forward(inverse: Inverse) -> None:
    """Replace v by B⁻¹v."""
    (starts, places, values), v = inverse.etas, inverse.v
    for k in range(inverse.factors[0]):
        row = places[starts[k]]
        if v[row] != 0.0:
            v[row] /= values[starts[k]]
            share = v[row]
            for at in range(starts[k] + 1, starts[k + 1]):
                v[places[at]] -= share * values[at]


@inner
def backward(inverse: Inverse) -> None:
    """Replace v by B⁻ᵀv."""
    (starts, places, values), v = inverse.etas, inverse.v
    for k in range(inverse.factors[0] - 1, -1, -1):
        rest = v[places[starts[k]]]
        for at in range(starts[k] + 1, starts[k + 1]):
            rest -= values[at] * v[places[at]]
        v[places[starts[k]]] = rest / values[starts[k]] if rest != 0.0 else 0.0


@inner
def append(inverse: Inverse, row: int) -> bool:
    """Make v the next factor. False if there is no room for one more after it."""
    (starts, places, values), v = inverse.etas, inverse.v
    at = starts[inverse.factors[0]]
    places[at], values[at], v[row] = row, v[row], 0.0
    for i in range(len(v)):
        if abs(v[i]) > ZERO:
            at += 1
            places[at], values[at] = i, v[i]
        v[i] = 0.0
    inverse.factors[0] += 1
    starts[inverse.factors[0]] = at + 1
    return bool(at + len(v) < len(places))


@inner
def invert(inverse: Inverse, columns: Sparse, chosen: Indices) -> bool:
    """Factorise the `chosen` columns. False if they are singular, or their factors have no room.

    A row that holds only one of the columns left is its pivot, and that factor is the column as it
    stands. On a network that is all of them. The rest are eliminated with partial pivoting.
    """
    (starts, places, values), (etas, factors, basis, _, scratch) = columns, inverse
    holds, owner, single, taken = scratch[0], scratch[1], scratch[2], scratch[3]
    size, waiting, factors[0] = len(basis), 0, 0
    slacks = len(starts) - 1 - size
    for i in range(size):
        basis[i], holds[i], owner[i], taken[i] = -1, 0, 0, 0
    for c in range(size):
        if chosen[c] >= slacks:
            basis[chosen[c] - slacks], taken[c] = chosen[c], 1
        else:
            for at in range(starts[chosen[c]], starts[chosen[c] + 1]):
                holds[places[at]] += 1
                owner[places[at]] += c  # which is the column itself, once only one is left
    for i in range(size):
        if holds[i] == 1 and basis[i] < 0:
            single[waiting], waiting = i, waiting + 1
    while waiting:
        waiting -= 1
        row = single[waiting]
        if holds[row] != 1:
            return False
        c, first = owner[row], etas.starts[factors[0]]
        basis[row], taken[c], last = chosen[c], 1, first
        for at in range(starts[chosen[c]], starts[chosen[c] + 1]):
            i = places[at]
            last += i != row
            to = first if i == row else last
            etas.places[to], etas.values[to] = i, values[at]
            holds[i] -= 1
            owner[i] -= c
            if holds[i] == 1 and basis[i] < 0:
                single[waiting], waiting = i, waiting + 1
        factors[0] += 1
        etas.starts[factors[0]] = last + 1
    for c in range(size):
        if not taken[c] and not _eliminate(inverse, columns, chosen[c]):
            return False
    return True


@inner
def load(inverse: Inverse, columns: Sparse, column: int) -> None:
    """Set v to B⁻¹ times the column."""
    for at in range(columns.starts[column], columns.starts[column + 1]):
        inverse.v[columns.places[at]] = columns.values[at]
    forward(inverse)


@inner
def _eliminate(inverse: Inverse, columns: Sparse, column: int) -> bool:
    load(inverse, columns, column)
    basis, v, pivot, largest = inverse.basis, inverse.v, len(inverse.v), LEAST_PIVOT
    for i in range(len(v)):
        if basis[i] < 0 and abs(v[i]) > largest:
            pivot, largest = i, abs(v[i])
    if pivot == len(v):
        return False
    basis[pivot] = column
    return append(inverse, pivot)
