"""Random small problems over the whole language, each with an answer from CVXPY.

CVXPY solves a well-scaled problem. Tailbound gets the same one in other units, so the reference
stays accurate however extreme those are.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import special
from scipy.sparse.linalg import ArpackNoConvergence

SLACK = 1e-6  # the reference's own accuracy, in its units
LAST_DIGITS = 1e-14  # as nearly as floating point can meet a limit
FEASIBLE = 1e-9  # of a limit, however large the variables: what `optimal` allows
KINDS = ("plain", "wide", "hostile")
LEVELS = [0, 0.3, 0.5, 0.8, 0.9, 0.95, 0.99]
NAMES = ["abs", "square", "sqrt", "exp", "log", "maximum", "minimum", "max", "min", "sum"]
IN_CVXPY = {name: getattr(cp, name) for name in NAMES} | {
    name: getattr(cp, name)
    for name in ("pos", "logistic", "huber", "norm", "sum_squares", "quad_form", "log_sum_exp")
}
IN_NUMPY = {name: getattr(np, name) for name in NAMES} | {
    "pos": lambda a: np.maximum(a, 0),
    "logistic": lambda a: np.logaddexp(0, a),
    "huber": lambda a, m: 2 * special.huber(m, a),
    "norm": np.linalg.norm,
    "sum_squares": lambda a: np.sum(np.square(a)),
    "quad_form": lambda v, matrix: v @ matrix @ v,
    "log_sum_exp": special.logsumexp,
}


def cvar(losses, level, weights):
    order = np.argsort(-losses)
    mass = np.minimum(np.cumsum(weights[order]), 1 - level)
    return np.diff(mass, prepend=0) @ losses[order] / (1 - level)


@dataclass
class Term:
    weight: float
    kind: str  # cvar, mean or plain
    text: str
    level: float = 0.0

    def __str__(self):
        inner = {"cvar": f"cvar({self.text}, {self.level})", "mean": f"mean({self.text})"}
        return f"{self.weight} * {inner.get(self.kind, f'({self.text})')}"


class RandomProblem:
    """`kind` is one of KINDS. A wide problem has up to 500 variables, and its right sides are often
    zero. A hostile one has offsets, outliers, tiny probabilities and limits at the edge of reach.
    """

    def __init__(self, seed, kind="plain"):
        self.rng = rng = np.random.default_rng(seed)
        self.kind, self.offsets, self.order = kind, np.zeros(4), slice(None)
        self.size, self.count = int(rng.integers(2, 7)), int(rng.choice([1, 3, 8, 15]))
        if kind == "wide":
            self.size = int(2 * 250 ** rng.random())
        self.table = rng.normal(size=(self.count, self.size + 2)).round(rng.choice([0, 1, 3]))
        self.table[:, -1] = np.abs(self.table[:, -1])
        self.weights = np.ones(self.count)
        if rng.random() < 0.4:
            self.weights = rng.random(self.count) ** 6 * (rng.random(self.count) < 0.8)
            self.weights[0] += 0.01
        self.weights /= self.weights.sum()
        root = rng.normal(size=(self.size, int(rng.integers(1, self.size + 1))))
        matrix, cost = rng.normal(size=(3, self.size)).round(2), rng.normal(size=self.size).round(2)
        self.data = {"A": matrix, "c": cost, "P": root @ root.T}
        if kind == "wide":  # so that sums over the variables stay of order 1
            self.table[:, :-2] /= self.size**0.5
            self.data = {"A": matrix / self.size**0.5, "c": cost / self.size**0.5}
            self.data["P"] = root @ root.T / root.size
        if kind == "hostile":
            self._disturb_table()
        self.x_set, inside = self._set()
        self.t_set = [{}, {"lower": -1}, {"lower": -1, "upper": 2}][rng.integers(3)]
        self.objective = [self._term(vector=False) for _ in range(rng.integers(1, 4))]
        self.constraints = [self._constraint(inside) for _ in range(rng.choice([0, 1, 1, 2, 3]))]
        self.sense = int(rng.choice([1, -1]))
        extreme = rng.random() < 0.5
        self.units = 10.0 ** (rng.integers(-6, 7, 1 + len(self.constraints)) * extreme)
        self.x_unit = 10.0 ** (rng.integers(-4, 5, self.size) * extreme)
        if "sum" in self.x_set or "max_norm" in self.x_set:
            self.x_unit[:] = self.x_unit[0]
        self.options = {"relative_tolerance": float(rng.choice([1e-2, 1e-4, 1e-6])), "seed": seed}
        if rng.random() < 0.7:
            self.options["tolerance"] = 1e-6 * self.units.min()
        if kind != "plain":
            self.options.pop("tolerance", None)
        if kind == "hostile":
            self.offsets = 10.0 ** rng.integers(0, 7, 4) * rng.choice([0, 1, -1], 4)
            self.order = rng.permutation(len(self.table) + 1)
            self._move_a_limit_to_its_edge()

    def _disturb_table(self):
        rng = self.rng
        if rng.random() < 0.5:
            row = rng.integers(self.count)
            self.table[row, :-1] *= 10.0 ** rng.integers(1, 4)
            if self.count > 1 and rng.random() < 0.5:
                self.weights[row] = 10.0 ** -rng.integers(3, 13)
                self.weights[row - 1] += 0.01
                self.weights /= self.weights.sum()

    def _move_a_limit_to_its_edge(self):
        """To within 0.1% of the least that it can be, on either side."""
        terms, relation, _ = self.constraints[-1] if self.constraints else (None, "==", None)
        if relation == "==" or np.ndim(self.value(terms, np.ones(self.size), 0.5)):
            return
        _, least = self.reference(terms, self.constraints[:-1])
        if least is not None and np.isfinite(least):
            room = self.rng.choice([1e-3, 1e-4, -1e-4, -1e-3]) * max(abs(least), 1)
            self.constraints[-1] = terms, relation, least + room

    def _set(self):
        size, shares = self.size, self.rng.dirichlet(np.ones(self.size))
        return [
            ({"lower": 0, "sum": 1}, shares),
            ({"lower": -0.5, "upper": 0.9, "sum": 1}, np.full(size, 1 / size)),
            ({"lower": -1, "upper": 1}, self.rng.uniform(-1, 1, size)),
            ({"lower": 0, "upper": 3}, shares),
            ({"max_norm": 1.5}, shares),
            ({"lower": 0}, shares),
            ({"sum": 1}, shares),
            ({}, shares),
        ][self.rng.integers(8)]

    def _affine(self, random, vector):
        choices = {
            (True, True): ["r * x", "x - r", "A @ x + e", "A @ (x * r) - t", "x[1:] - r[:-1] * t"],
            (True, False): ["r @ x", "-r @ x + e", "e - r @ x - t", "e * x[0] + c @ x", "e - t"],
            (False, True): ["x", "x - c", "A @ x + t", "x[:-1] - x[1:]"],
            (False, False): ["c @ x", "t - x[-1]", "sum(x) - 2 * t + 0.3", "t"],
        }
        return str(self.rng.choice(choices[random, vector]))

    def _convex(self, random, vector, depth=0):
        rng, a = self.rng, self._affine(random, vector)
        inner = self._convex(random, vector, depth + 1) if not depth and rng.random() < 0.2 else a
        choices = [a, a, a, f"abs({a})", f"pos({inner})", f"square({a})", f"huber({a}, 0.7)"]
        choices += [f"logistic({inner})", f"exp(0.3 * ({a}))", f"maximum({inner}, 0.2)"]
        choices += [f"-minimum({a}, 0.5)", f"abs({a}) ** 1.5", f"({a}) ** 4"]
        if random:
            choices.append(f"k * abs({a})")
        if not vector:
            v = self._affine(random, True)
            choices += [f"norm({v}, {p})" for p in (1, 2, 3)] + [f"sum_squares({v})", f"max({v})"]
            choices += [f"-min({v})", f"log_sum_exp({v})", "quad_form(x - c, P)"]
            choices += [f"sum({self._convex(random, True, 1)})", f"{a} + {inner}"]
            if self.x_set.get("lower") == 0:
                choices += ["-sum(sqrt(x))", "-sum(log(x + 0.1))", "-log(x[0])", "(x[1] + 1) ** -1"]
        return str(rng.choice(choices))

    def _term(self, vector):
        kind = str(self.rng.choice(["cvar", "cvar", "mean", "plain"]))
        weight, level = float(self.rng.choice([1, 1, 0.1, 2.5])), float(self.rng.choice(LEVELS))
        return Term(weight, kind, self._convex(kind != "plain", vector), level)

    def _constraint(self, inside):
        rng = self.rng
        if rng.random() < 0.15:
            kind = str(rng.choice(["mean", "plain"]))
            terms, relation = [Term(1, kind, self._affine(kind == "mean", False))], "=="
        else:
            terms = [self._term(vector=rng.random() < 0.3)]
            terms += [self._term(vector=False) for _ in range(rng.integers(2))]
            relation = str(rng.choice(["<=", ">="]))
        with np.errstate(all="ignore"):  # an outlier may overflow
            value = np.fmin(self.value(terms, inside, 0.5), 1e12)
        room = (
            0
            if relation == "=="
            else rng.choice([0.01, 0.3, 1, -0.3, -2], p=[0.3, 0.3, 0.2, 0.1, 0.1])
        )
        if self.kind == "wide" and rng.random() < 0.5:  # the same limit, with a right side of zero
            self.data[name := f"shift{len(self.data)}"] = np.round(value + room, 4)
            return [*terms, Term(-1, "plain", name)], relation, 0 * value
        return terms, relation, np.round(value + room, 4)

    def _scenarios(self, text, functions, x, t):
        names = functions | self.data | {"x": x, "t": t}
        if functions is IN_CVXPY:  # where * between vectors is not elementwise
            text = text.replace("r * x", "multiply(r, x)").replace("x * r", "multiply(x, r)")
            names["multiply"] = cp.multiply
        rows = [{"r": row[:-2], "e": row[-2], "k": row[-1]} for row in self.table]
        return [eval(text, names | row) for row in rows]  # the text is this module's own

    def value(self, terms, x, t):
        total = 0.0
        for term in terms:
            with np.errstate(all="ignore"):
                losses = np.array(self._scenarios(term.text, IN_NUMPY, x, t))
            level = term.level * (term.kind == "cvar")
            total = total + term.weight * np.apply_along_axis(cvar, 0, losses, level, self.weights)
        return total

    def _modelled(self, terms, x, t):
        total = 0.0
        for term in terms:
            losses = self._scenarios(term.text, IN_CVXPY, x, t)
            pairs = [(p, loss) for p, loss in zip(self.weights, losses, strict=True) if p]
            if term.kind == "cvar" and term.level:
                u = cp.Variable(losses[0].shape)
                shares = [(min(1, p / (1 - term.level)), loss) for p, loss in pairs]
                value = u + sum(share * cp.pos(loss - u) for share, loss in shares)
            else:
                value = losses[0] if term.kind == "plain" else sum(p * loss for p, loss in pairs)
            total = total + term.weight * value
        return total

    def _rules(self):
        """The constraints that `_modelled` has needed."""
        return []

    def objective_at(self, x, t):
        return self.value(self.objective, x, t)

    def reference(self, objective=None, constraints=None):
        """CVXPY's status and optimum, in the minimising form and its own units."""
        constraints = self.constraints if constraints is None else constraints
        x, t = cp.Variable(self.size), cp.Variable()
        rules = {
            "lower": lambda v, end: v >= end,
            "upper": lambda v, end: v <= end,
            "sum": lambda v, end: cp.sum(v) == end,
            "max_norm": lambda v, end: cp.norm(v) <= end,
        }
        sets = ((x, self.x_set), (t, self.t_set))
        rows = [rules[key](v, end) for v, ends in sets for key, end in ends.items()]
        for terms, relation, limit in constraints:
            side = self._modelled(terms, x, t)
            rows.append(side == limit if relation == "==" else side <= limit)
        goal = cp.Minimize(self._modelled(objective or self.objective, x, t))
        rows += self._rules()
        problem = cp.Problem(goal, rows)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for digits in (1e-10, 1e-8):
                try:
                    problem.solve(
                        cp.CLARABEL, tol_gap_abs=digits, tol_gap_rel=digits, tol_feas=digits
                    )
                except cp.SolverError:
                    continue
                except (cp.DCPError, ArpackNoConvergence):  # a singular matrix may puzzle it
                    break
                except ValueError as error:
                    if "indefinite" not in str(error):
                        raise
                    break
                if problem.status == "unbounded":  # which it also says where nothing is feasible
                    problem = cp.Problem(cp.Minimize(0), rows)
                    with suppress(cp.SolverError):
                        problem.solve(cp.CLARABEL)
                    if not self._borne_out(problem, constraints, [], x, t):
                        return "unsure", None
                    return {"optimal": "unbounded", "infeasible": "infeasible"}.get(
                        problem.status, "unsure"
                    ), None
                if problem.status in ("optimal", "infeasible"):
                    far = problem.status == "optimal" and any(
                        abs(v.value).max() > 1e4 for v in (x, t) if v.value is not None
                    )
                    if far or not self._borne_out(
                        problem, constraints, objective or self.objective, x, t
                    ):
                        return "unsure", None
                    return problem.status, problem.value
        return "unsure", None

    def _borne_out(self, problem, constraints, objective, x, t):
        """Whether plain arithmetic agrees with what CVXPY says of its own point, and whether that
        gains nothing by its violations."""
        if problem.status != "optimal":
            return True
        rows = problem.constraints
        x = (
            np.zeros(self.size)
            if x.value is None
            else x.value.clip(self.x_set.get("lower", -np.inf))
        )
        t = 0.0 if t.value is None else float(t.value)
        errors = [abs(self.value(objective, x, t) - problem.value) / (1 + abs(problem.value))]
        errors += [np.max(self.value(terms, x, t) - limit) for terms, _, limit in constraints]
        gain = sum(
            np.sum(np.abs(row.dual_value) * row.violation())
            for row in rows
            if not isinstance(row, cp.ExpCone)
        )
        errors.append(gain / (1 + abs(problem.value)))
        return all(error <= SLACK for error in errors)

    def document(self):
        units = {"lower": self.x_unit, "upper": self.x_unit}
        x_set = {
            key: np.asarray(end * units.get(key, self.x_unit[0])).tolist()
            for key, end in self.x_set.items()
        }
        data = self.data | {"unit": self.x_unit}
        subject_to = {}
        for k, (terms, relation, limit) in enumerate(self.constraints):
            data[f"limit{k}"] = limit * self.units[k + 1]
            sides = [f"{self.units[k + 1]} * ({' + '.join(map(str, terms))})", f"limit{k}"]
            if offset := self.offsets[k] * self.units[k + 1]:
                sides = [f"{side} + {offset}" for side in sides]
            subject_to[f"g{k}"] = f" {relation} ".join(sides[::-1] if relation == ">=" else sides)
        columns = [f"r{j}" for j in range(self.size)]
        rows = np.column_stack([self.table, self.weights])
        if self.kind == "hostile":  # a row that is switched off may hold anything
            rows = np.vstack([rows, [*np.full(self.size + 2, 1e18), 0]])
        goal = f"{self.sense * self.units[0]} * ({' + '.join(map(str, self.objective))})"
        return {
            "variables": {"v": {"size": self.size, **x_set}, "t": self.t_set},
            "data": {name: np.asarray(value).tolist() for name, value in data.items()},
            "scenarios": {
                "columns": [*columns, "e", "k", "p"],
                "rows": rows[self.order].tolist(),
                "probability": "p",
            },
            "random": {"r": {"columns": columns}, "e": {"column": "e"}, "k": {"column": "k"}},
            "define": {"x": "v / unit"},
            "minimize" if self.sense > 0 else "maximize": goal,
            "subject_to": subject_to,
            "options": self.options,
        }

    def faults(self, result, status, optimum):
        """Every claim of the result that the reference, or plain arithmetic, contradicts."""
        x, t = np.array(result.variables["v"]) / self.x_unit, result.variables["t"]
        found, claim, unit = [], result.objective, self.sense * self.units[0]
        value, feasible, nearly = float(self.objective_at(x, t)), True, True
        if abs(value - claim.value / unit) > 1e-9 * (
            1 + abs(value) + np.abs(x).max()
        ) + LAST_DIGITS * abs(t):
            found.append(f"the objective is {value}, not {claim.value / unit}")
        for k, (terms, relation, limit) in enumerate(self.constraints):
            excess, row = self.value(terms, x, t) - limit, result.constraints[f"g{k}"]
            excess = np.abs(excess) if relation == "==" else excess
            size, constant = 1 + np.abs(limit), abs(self.offsets[k])
            feasible &= bool(np.all(excess <= LAST_DIGITS * (size + constant)))
            nearly &= bool(np.all(excess <= FEASIBLE * size + LAST_DIGITS * constant))
            rounding = 1e-9 * (1 + np.abs(excess) + np.abs(x).max())
            rounding += 1e-13 * (abs(self.offsets[k]) + np.abs(limit))
            if (np.abs(excess - np.array(row.value) / self.units[k + 1]) > rounding).any():
                found.append(f"constraint {k} is at {excess}, not {row.value}")
            if result.status == "optimal" and (np.array(row.upper) > row.tolerance).any():
                found.append(f"constraint {k} is outside its tolerance")
            allowed = self.options.get("tolerance", 0) / self.units[k + 1] + 100 * rounding
            if result.status == "optimal" and (excess > allowed).any():
                found.append(f"constraint {k} is broken by {excess}")
        if feasible and status == "infeasible":  # plain arithmetic refutes CVXPY
            status = "unsure"
        if result.status == "infeasible" and feasible:
            found.append("infeasible, but its own point meets every constraint")
        if result.status in ("infeasible", "unbounded") and status not in (result.status, "unsure"):
            found.append(f"{result.status}, but CVXPY says {status}")
        strict = self.kind != "plain"
        if status == "infeasible" and result.status == "optimal" and strict and not nearly:
            found.append("optimal, but CVXPY says infeasible")
        if status == "unbounded" and claim.bound is not None:
            found.append("a bound on an unbounded problem")
        if status == "optimal":
            slack = SLACK * (1 + abs(optimum))
            absolute = self.options.get("tolerance", 0) / abs(unit)
            asked = max(absolute, self.options["relative_tolerance"] * abs(value))
            if claim.bound is not None and claim.bound / unit > optimum + slack:
                found.append(f"the bound {claim.bound / unit} crosses the optimum {optimum}")
            if result.status == "optimal" and value - optimum > asked + slack:
                found.append(f"optimal at {value}, but the optimum is {optimum}")
        return found
