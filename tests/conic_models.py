"""Random CVXPY models with scenarios, written in every way that users write them.

python tests/conic_models.py FIRST COUNT    # judge these seeds, and count the outcomes
"""

import sys
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np

import tailbound.cvxpy  # noqa: F401


class Maker:
    """Each term is convex, about 1 in size, and may add rules of its own."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.count, self.size = int(rng.integers(40, 160)), int(rng.integers(2, 12))
        self.unit, self.rules = 10.0 ** rng.choice([0, 0, -2, 3]), []
        self.variable = cp.Variable(self.size)
        self.x = self.variable / self.unit
        self.p = np.full(self.count, 1 / self.count)
        if rng.random() < 0.4:
            self.p = rng.dirichlet(np.ones(self.count)) * (
                rng.random(self.count) > rng.choice([0, 0.2])
            )
            self.p /= self.p.sum()
        self.table = self.draw()

    def draw(self):
        table = self.rng.standard_t(5, (self.count, self.size)) + self.rng.normal(0, 0.2, self.size)
        return table.round(self.rng.choice([0, 1, 9, 9]))

    def loss(self):
        table = self.table if self.rng.random() < 0.6 else self.draw()
        return table @ self.x + self.rng.choice([0, 1]) * self.rng.standard_normal(self.count)

    def level(self):
        return self.rng.choice([0.5, 0.8, 0.9, 0.95, 0.999, self.rng.uniform(0.1, 0.95)])

    def tail(self, loss):
        u = cp.Variable()
        return u + self.p @ cp.pos(loss - u) / (1 - self.level())

    def cvar(self):
        return cp.cvar(self.loss(), self.level())

    def pos(self):
        return self.tail(self.loss())

    def sum_largest(self):
        return cp.sum_largest(self.loss(), 7) / 7

    def abs(self):
        return self.p @ cp.abs(self.loss())

    def by_hand(self):
        u, s = cp.Variable(), cp.Variable(self.count, nonneg=True)
        self.rules.append(100 * s >= 100 * (self.loss() - u))
        return u + self.p @ s / (1 - self.level())

    def of_gains(self):
        floor, short = cp.Variable(), cp.Variable(self.count)
        self.rules += [short <= 0, short <= -self.loss() - floor]
        return -(floor + self.p @ short / (1 - self.level()))

    def in_a_loop(self):
        u, loss = cp.Variable(), self.loss()
        return u + cp.sum([cp.pos(loss[s] - u) for s in range(40)]) / 8

    def by_equalities(self):
        loss, risk = cp.Variable(self.count), cp.Variable()
        u, s = cp.Variable(), cp.Variable(self.count)
        self.rules += [loss == self.loss(), s >= 0, s >= loss - u, risk == u + 5 * self.p @ s]
        return risk

    def split(self):
        over, under = (cp.Variable(self.count, nonneg=True) for _ in range(2))
        self.rules.append(self.loss() == over - under)
        return self.p @ (over + 0.3 * under)

    def bounded_threshold(self):
        u = cp.Variable(bounds=[0, 0.5])
        return u + 10 * self.p @ cp.pos(self.loss() - u)

    def worst(self):
        return cp.max(self.loss())

    def nested(self):
        return self.tail(cp.maximum(self.loss(), 0.5 * cp.abs(self.loss()), -1))

    def products(self):
        """Several kinks in each scenario."""
        demand = self.rng.random((self.count, self.size))
        made = np.ones((self.count, 1)) @ cp.reshape(self.x, (1, self.size), order="C")
        cost = cp.pos(demand - made) @ self.rng.random(self.size)
        return self.p @ cost + self.rng.choice([0, 1]) * self.tail(cost)

    def sold(self):
        sold = cp.Variable(self.count)
        self.rules += [sold <= self.loss(), sold <= self.rng.random(self.count), sold >= -30]
        return self.tail(-sold) if self.rng.random() < 0.5 else -self.p @ sold

    def many_tails(self):
        return cp.sum([self.tail(self.loss()) for _ in range(10)]) / 10

    def worse_tail(self):
        return cp.maximum(self.cvar(), self.pos())

    def shorter_table(self):
        return cp.cvar(self.loss()[:35], 0.8) + self.abs()

    def semivariance(self):
        return cp.sum_squares(cp.multiply(np.sqrt(self.p), cp.pos(self.loss())))

    def semideviation(self):
        short = cp.Variable(self.count, nonneg=True)
        self.rules.append(short >= self.loss())
        return cp.norm(short) / np.sqrt(self.count)

    def shortfalls(self):
        """Kinks of every sort, and an affine part, in one norm."""
        parts = [cp.pos(self.loss()) / 9, cp.pos(self.loss() - 1) / 9, cp.pos(self.x - 0.2)]
        return cp.norm(cp.hstack([*parts, 1]))

    def drawdown(self):
        down = cp.Variable(self.count + 1)
        self.rules += [down[0] == 0, down[1:] >= 0, down[1:] >= down[:-1] + self.loss()]
        return cp.cvar(down[1:], 0.9) / 5

    def variance(self):
        return cp.quad_form(self.x, cp.psd_wrap(np.cov(self.table.T)))

    def ridge(self):
        return cp.sum_squares(self.x - self.rng.random(self.size))

    def least_squares(self):
        return cp.sum_squares(self.loss()) / self.count

    def deviation(self):
        return cp.norm(self.loss()) / np.sqrt(self.count)

    def length(self):
        return cp.norm(self.x)

    def turnover(self):
        return cp.norm1(self.x - self.rng.random(self.size) / self.size)

    def largest(self):
        return cp.norm_inf(self.x)

    def domain(self, kind):
        x, rules = self.x, self.rules
        if kind == "simplex":
            rules += [x >= 0, cp.sum(x) == 1]
        elif kind == "box":
            rules += [x >= -self.rng.random(self.size), x <= 1, x <= np.inf]
        elif kind == "budget":
            rules += [cp.sum(x) == 1]
        elif kind == "ratio":
            scale = cp.Variable(nonneg=True)
            rules += [
                cp.sum(x) == scale,
                x >= 0,
                x <= 0.7 * scale,
                self.rng.random(self.size) @ x == 1,
            ]
        elif kind == "ball":
            rules += [cp.norm(x - 1) <= 1]


RISKS = [
    *("cvar", "pos", "sum_largest", "abs", "by_hand", "of_gains", "in_a_loop", "by_equalities"),
    *("split", "bounded_threshold", "worst", "nested", "products", "sold", "many_tails"),
    *("worse_tail", "shorter_table", "semivariance", "semideviation", "shortfalls", "drawdown"),
]
EXTRAS = ["variance", "ridge", "least_squares", "deviation", "length", "turnover", "largest"]
DOMAINS = ["simplex", "box", "budget", "ratio", "ball", "free"]


def model(seed, risks=None):
    """With these risks and no limits, or else with any."""
    maker = Maker(seed)
    rng = maker.rng
    maker.domain(rng.choice(DOMAINS[:2] if risks else DOMAINS))
    names = risks or [*rng.choice(RISKS, rng.integers(1, 3)), *rng.choice(EXTRAS, rng.integers(3))]
    goal = rng.normal(0, 0.3, maker.size) @ maker.x + rng.choice([0, 3])
    for name in names:
        term = getattr(maker, name)()
        if risks or rng.random() < 0.6:
            goal += rng.uniform(0.2, 2) * term
        else:
            maker.rules.append(term <= rng.uniform(0.3, 3.5))
    goal *= 10.0 ** rng.choice([0, 0, -2, 3])
    return cp.Problem(cp.Minimize(goal) if seed % 2 else cp.Maximize(-goal), maker.rules)


def solved(problem, **options):
    """Solve it, and give its conic data with the solver's own x and z."""
    data, chain, inverse = problem.get_problem_data("TAILBOUND", solver_opts=options)
    raw = chain.solve_via_data(problem, data, solver_opts=options)
    problem.unpack_results(raw, chain, inverse)
    return data, np.array(raw.x), np.array(raw.z)


def outside(v, dims):
    """How far the rows after the equalities are outside their cones."""
    plain, *cones, _ = np.split(v[dims.zero :], np.cumsum([dims.nonneg, *dims.soc]))
    return max([-plain.min(initial=0), *(np.linalg.norm(c[1:]) - c[0] for c in cones)])


def assert_optimality(data, x, z, value):
    A, c, dims = data["A"].toarray(), data["c"], data["dims"]
    b = np.where(np.isfinite(data["b"]), data["b"], A @ x + 1)
    curve = data["P"] @ x if "P" in data else 0 * x
    slack, reach = b - A @ x, 1e-8 * (np.abs(A) @ np.abs(x) + np.abs(b)).max() + 1e-12
    assert np.abs(slack[: dims.zero]).max(initial=0) <= reach and outside(slack, dims) <= reach
    assert outside(z, dims) <= 1e-7 * np.abs(z).max()
    terms = np.abs(curve) + np.abs(c) + np.abs(A).T @ np.abs(z)
    assert (np.abs(curve + c + A.T @ z) <= 2e-6 * (terms + 1e-2 * terms.max())).all()
    rounding = 1e-8 * terms @ (np.abs(x) + 1e-3 * np.abs(x).max()) + 1e-10  # an optimum may be 0
    assert abs(slack @ z) <= 1e-6 * abs(value) + rounding


def assert_conflict(data, z):
    A, used = data["A"].toarray(), z != 0
    assert outside(z, data["dims"]) <= 1e-7 * np.abs(z).max() and data["b"][used] @ z[used] < 0
    assert np.abs(A.T @ z).max() <= 1e-7 * (np.abs(A).T @ np.abs(z)).max()


def judge(make):
    """Check every claim, and give the status and the statistics."""
    problem, twin = make(), make()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data, x, z = solved(problem, eager=True)
        statistics = problem.solver_stats.extra_stats
        if statistics["solver"] == "CLARABEL":
            return problem.status, statistics
        if problem.status == cp.OPTIMAL:
            assert_optimality(data, x, z, problem.value)
        else:
            assert_conflict(data, z)
        linear = "P" not in data and not data["dims"].soc and np.isfinite(data["b"]).all()
        sharp = {} if linear else dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)
        try:
            twin.solve(solver="SCIPY" if linear else "CLARABEL", **sharp)  # SciPy's is HiGHS
        except cp.SolverError:
            return problem.status, statistics
    if twin.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        assert problem.status == twin.status
        np.testing.assert_allclose(problem.value, twin.value, rtol=2e-6, atol=1e-7)
    return problem.status, statistics


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    outcomes = Counter()
    for seed in range(first, first + count):
        try:
            status, statistics = judge(lambda seed=seed: model(seed))
            outcome = f"{status} by {statistics['solver']}: {statistics['reason'] or 'checked'}"
        except (AssertionError, cp.SolverError) as error:
            outcome = f"FAILED with {type(error).__name__}"
        outcomes[outcome] += 1
        if not outcome.endswith(("checked", "scenarios")) and "unbounded by" not in outcome:
            print(seed, outcome, flush=True)
    for outcome, times in outcomes.most_common():
        print(f"{times:5} {outcome}")
