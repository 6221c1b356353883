"""The linear algebra of the interior-point step, against plain NumPy."""

import subprocess
import sys

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from tailbound.execution.waiting import patiently
from tailbound.interior import dense, jacobian, low_rank, tables
from tailbound.interior.bordered import BorderedSystem
from tailbound.interior.hessian import assemble
from tailbound.interior.jacobian import Basis, Curvature, Gradient, Image, Jacobian, Term
from tailbound.interior.low_rank import LowRankSystem

SIZE = 40


def nothing():
    pass


def random_jacobian(rng, count, wide=True):
    bases = [
        Basis(None, slice(0, SIZE - 1)),
        Basis(sparse.eye_array(9, 12, k=2).tocsr(), slice(5, 17)),
    ]
    if wide:
        bases += [Basis(rng.normal(size=(7, 30)), slice(3, 33)), Basis(None, slice(SIZE - 1, SIZE))]
    terms = [Term(b, rng.integers(b.count, size=count), rng.normal(size=count)) for b in bases]
    return Jacobian(count, tuple(terms))


def written_out(rows):
    zeros = np.zeros(rows.count)
    return np.array([rows.times(Image(unit), zeros) for unit in np.eye(SIZE)]).T


@pytest.mark.parametrize("seed", range(3))
def test_a_jacobian_is_its_matrix(seed):
    rng = np.random.default_rng(seed)
    first, second = random_jacobian(rng, 25), random_jacobian(rng, 25)
    matrix, weights, targets = written_out(first), rng.normal(size=25), rng.integers(4, size=25)
    gradient = Gradient()
    gradient.add(first, weights)
    assert gradient.total(SIZE) == approx(weights @ matrix)
    total = first.scaled(weights).plus(second).plus(first)
    assert written_out(total) == approx((weights[:, None] + 1) * matrix + written_out(second))
    assert written_out(first.gathered(targets, 4)) == approx(np.eye(4)[targets].T @ matrix)


@pytest.mark.parametrize("kind", [dense.DenseSystem, BorderedSystem, LowRankSystem])
@pytest.mark.parametrize("equalities", [0, 5])
@pytest.mark.parametrize("seed", range(3))
def test_newtons_equations(kind, equalities, seed):
    rng = np.random.default_rng(seed)
    every = Term(Basis(None, slice(0, SIZE - 1)), None, np.ones(SIZE - 1))
    parts = [Jacobian(SIZE - 1, (every,)), random_jacobian(rng, 6), random_jacobian(rng, 30, False)]
    hessian = [Curvature(part, 10 ** rng.uniform(-3, 3, part.count)) for part in parts]
    if kind is not LowRankSystem:
        hessian.append(Curvature(parts[1], -0.5 * hessian[1].weights))
    square = sum(written_out(c.left).T * c.weights @ written_out(c.left) for c in hessian)
    rows = rng.normal(size=(equalities, SIZE)) * (rng.random((equalities, SIZE)) < 0.2)
    rows[:1, :-1] = 1.0  # a budget, which is too wide for the sparse part
    right, excess = rng.normal(size=SIZE), rng.normal(size=equalities)
    whole = np.block([[square, rows.T], [rows, np.zeros((equalities, equalities))]])
    y, prices = kind(hessian, sparse.csr_array(rows), np.full(SIZE, 1e-14), nothing).solve(
        right, excess
    )
    assert np.append(y, prices) == approx(
        np.linalg.solve(whole, np.append(right, excess)), rel=1e-6
    )


@pytest.mark.parametrize("wide", [0, 6])
@pytest.mark.parametrize("bare", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_short_rows_make_a_sparse_block_of_the_normal_equations(wide, bare, seed, monkeypatch):
    monkeypatch.setattr(low_rank, "OVERHEAD", 0)
    monkeypatch.setattr(low_rank, "PRODUCT", 0)
    rng = np.random.default_rng(seed)
    every = Term(Basis(None, slice(0, SIZE - bare)), None, np.ones(SIZE - bare))
    parts = [Jacobian(SIZE - bare, (every,)), random_jacobian(rng, 20, False)]
    parts += [random_jacobian(rng, wide)] * bool(wide)
    curved = [Curvature(part, 10 ** rng.uniform(-3, 3, part.count)) for part in parts]
    rows = np.eye(SIZE)[-10:] + rng.normal(size=(10, SIZE)) * (rng.random((10, SIZE)) < 0.05)
    rows, floor = sparse.csr_array(rows), np.full(SIZE, 1e-14)
    right, excess = rng.normal(size=SIZE), rng.normal(size=10)
    system = LowRankSystem(curved, rows, floor, nothing)
    square = sum(written_out(c.left).T * c.weights @ written_out(c.left) for c in curved)
    whole = sparse.block_array([[square, rows.T], [rows, None]]).toarray()
    plain = np.linalg.solve(whole, np.append(right, excess))
    assert len(system.short) == 30 - bare * np.count_nonzero(rows.toarray()[:, -1])
    assert np.hstack(system.solve(right, excess)) == approx(plain, rel=1e-6)


def thin_table(rng):
    table = rng.normal(size=(2000, 30)) * (rng.random((2000, 30)) < 0.05)
    basis = tables.table_basis(table, slice(3, 33))
    assert sparse.issparse(basis.matrix)
    return basis


def unsorted_with_repeats(rng):
    parts = rng.normal(size=200), rng.integers(9, size=200), np.arange(0, 201, 5)
    return Basis(sparse.csr_array(parts, (40, 9)), slice(5, 14))


def buy_less_sell(rng):
    table, mix = rng.normal(size=(2000, 15)), np.eye(15, SIZE, 2) - 0.9 * np.eye(15, SIZE, 20)
    basis = tables.with_mix(jacobian.basis_of(table @ mix), table, mix)
    assert basis.factors
    return basis


def paths(rng):
    elements = rng.choice([0, 1, 3], 30_000)
    matrix = rng.normal(size=(30_000, SIZE)) * (rng.random((4, SIZE)) < 0.3)[elements]
    basis = tables.with_groups(Basis(matrix, slice(0, SIZE)), elements)
    assert len(basis.factors) == 3
    return basis


@pytest.mark.parametrize("made", [thin_table, unsorted_with_repeats, buy_less_sell, paths])
@pytest.mark.parametrize("most_pairs", [0, jacobian.MOST_PAIRS])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_gram_matrix_is_the_same_however_its_basis_is_held(made, most_pairs, sign, monkeypatch):
    monkeypatch.setattr(jacobian, "MOST_PAIRS", most_pairs)
    basis = made(rng := np.random.default_rng(0))
    rows = Jacobian(basis.count, (Term(basis, None, rng.normal(size=basis.count)),))
    weights, matrix = sign * rng.random(basis.count), written_out(rows)
    found = assemble([Curvature(rows, weights)], SIZE, nothing)
    assert np.tril(found) == approx(np.tril(matrix.T * weights @ matrix), abs=1e-9)


@pytest.mark.parametrize("entries", [1, 2])
def test_merged_terms_are_their_sum(entries):
    rng = np.random.default_rng(entries)
    halves = [np.eye(20)[rng.integers(20, size=30)] * rng.normal(size=(30, 1)) for _ in range(2)]
    if entries == 1:
        halves[0][:12] = halves[1][12:] = 0
    terms = [Term(Basis(sparse.csr_array(h), slice(7, 27)), None, rng.random(30)) for h in halves]
    rows = Jacobian(30, tuple(terms))
    assert len(rows.merged().terms) == 1 and written_out(rows.merged()) == approx(written_out(rows))


def test_a_variable_that_every_row_holds_joins_the_border():
    rng = np.random.default_rng(0)
    own = Term(Basis(None, slice(0, SIZE - 1)), None, np.ones(SIZE - 1))
    hub = Term(Basis(None, slice(SIZE - 1, SIZE)), np.zeros(SIZE - 1, int), rng.random(SIZE - 1))
    parts = [Jacobian(SIZE - 1, (own,)), Jacobian(SIZE - 1, (own, hub))]
    hessian = [Curvature(part, 10 ** rng.uniform(-3, 3, SIZE - 1)) for part in parts]
    rows, floor = sparse.csr_array(np.eye(SIZE)[[0, -1]]), np.full(SIZE, 1e-14)
    bordered = BorderedSystem(hessian, rows, floor, nothing)
    right, excess = rng.normal(size=SIZE), rng.normal(size=2)
    plain = dense.DenseSystem(hessian, rows, floor, nothing).solve(right, excess)
    assert np.flatnonzero(bordered.loose).tolist() == [SIZE - 1]
    assert np.hstack(bordered.solve(right, excess)) == approx(np.hstack(plain), rel=1e-6)


def test_long_rows_keep_their_unknowns_in_the_corner():
    rng = np.random.default_rng(0)
    bounded = Term(Basis(None, slice(0, SIZE - 1)), None, np.ones(SIZE - 1))  # the last is bare
    sums = Term(
        Basis(sparse.csr_array(np.kron(np.eye(2), np.ones(20))), slice(0, SIZE)), None, np.ones(2)
    )
    parts = [Jacobian(SIZE - 1, (bounded,)), Jacobian(2, (sums,))]
    hessian = [Curvature(part, 10 ** rng.uniform(-3, 3, part.count)) for part in parts]
    rows, floor = sparse.csr_array(np.kron(np.ones(2), np.eye(20))[:5]), np.full(SIZE, 1e-14)
    bordered = BorderedSystem(hessian, rows, floor, nothing)
    right, excess = rng.normal(size=SIZE), rng.normal(size=5)
    plain = dense.DenseSystem(hessian, rows, floor, nothing).solve(right, excess)
    assert bordered.long == 2
    assert np.hstack(bordered.solve(right, excess)) == approx(np.hstack(plain), rel=1e-6)


FACTORISING = """
import psutil
from scipy import sparse
from tailbound.interior.sparse_lu import SparseLU

matrix = sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(50_000, 50_000)).tocsc()
for _ in range(40):  # each takes 15 MB
    SparseLU(matrix, lambda: None)
    print(psutil.Process().memory_info().rss)
"""


def test_sparse_factors_give_their_memory_back():
    """In a process of its own, since earlier threads leave arenas that each keep freed memory."""
    sizes = list(map(int, subprocess.check_output([sys.executable, "-c", FACTORISING]).split()))
    assert sizes[-1] - sizes[4] < 200e6


class Stop(Exception):
    pass


def stop():
    raise Stop


def test_a_large_factorisation_goes_by_panels_and_can_be_stopped(monkeypatch):
    monkeypatch.setattr(dense, "PANEL", 7)
    matrix = np.corrcoef(np.random.default_rng(0).normal(size=(SIZE, 200)))
    assert np.tril(dense.cholesky(matrix, nothing)) == approx(np.linalg.cholesky(matrix))
    with pytest.raises(Stop):
        dense.cholesky(matrix, stop)


def test_a_call_that_never_returns_can_be_left():
    from threading import Event

    release = Event()
    with pytest.raises(Stop):
        patiently(release.wait, stop)
    release.set()
    assert patiently(lambda: 3, nothing) == 3


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e5])
@pytest.mark.parametrize("system", [dense.DenseSystem, LowRankSystem])
def test_an_equality_in_only_a_variable_that_nothing_curves(system, unit):
    held = Term(Basis(None, slice(0, SIZE - 1)), None, np.ones(SIZE - 1))
    hessian = [Curvature(Jacobian(SIZE - 1, (held,)), np.full(SIZE - 1, 2.0))]
    factored = system(hessian, unit * np.eye(1, SIZE, SIZE - 1), np.full(SIZE, 1e-8), nothing)
    step, prices = factored.solve(np.ones(SIZE), np.array([3 * unit]))
    assert step == approx([0.5] * (SIZE - 1) + [3]) and prices == approx(1 / unit)
