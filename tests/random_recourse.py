"""Seeded two-stage problems, each with its extensive form in CVXPY."""

import warnings

import cvxpy as cp
import numpy as np

SLACK = 2e-6  # of the optimum's size, for CVXPY's own error
MEASURES = ("mean", "cvar", "cvar", "worst", "entropic", "square")


class RandomBlock:
    """min q·y + kinks, with W y ≥ h − T x (the first rows perhaps =), in each scenario."""

    def __init__(self, rng, name, first, count):
        self.name, (rows, columns) = name, rng.integers(1, 7, 2)

        def drawn(shape, chance, make):
            usual = make(shape)
            noise = rng.integers(-2, 3, (count, *shape)) / 8 * (rng.random(shape) < 0.5)
            return usual * (1 + noise * (rng.random() < chance))

        def entries(shape):
            return rng.integers(-2, 5, shape) * (rng.random(shape) < 0.7)

        self.W, self.T = drawn((rows, columns), 0.3, entries), drawn((rows, first), 0.4, entries)
        self.q = drawn((columns,), 0.4, lambda shape: rng.integers(0, 9, shape))
        self.h = rng.normal(2, 2, (count, rows)).round(rng.choice([0, 6]))
        self.equal = int(rng.integers(0, rows + 1)) * (rng.random() < 0.4)
        self.penalty = rng.choice([0, 0, 20, 1000])  # for missing a row; 0 leaves it incomplete
        self.lower, self.upper = rng.choice([0, 0, -3]), rng.choice([None, 5, "random"])
        self.caps = rng.uniform(3, 6, (count, columns))
        self.kink = rng.choice(["", "abs", "max", "minimum"])
        self.sign = rng.choice([1, -1])

    def columns(self):
        return {f"{key}{self.name}": getattr(self, key) for key in ("W", "T", "q", "h", "caps")}

    def document(self, units):
        n, (rows, columns) = self.name, self.W.shape[1:]
        y, short = (
            f"y{n} / {units[2]}",
            f"(h{n} - T{n} @ x / {units[1]} - W{n} @ y{n} / {units[2]})",
        )
        kinks = {"abs": f"sum(abs({y} - 1))", "max": f"2 * max({y})", "": "0"}
        kinks["minimum"] = f"-sum(minimum({y}, x[0] / {units[1]}))"
        cost, rules = f"q{n} @ {y} + {kinks[self.kink]}", {}
        for part, (start, stop) in {"==": (0, self.equal), "<=": (self.equal, rows)}.items():
            own = f"{short}[{start}:{stop}]"
            if start < stop and self.penalty:
                cost += f" + {self.penalty} * sum({'abs' if part == '==' else 'pos'}({own}))"
            elif start < stop:
                rules[f"from{start}"] = f"{units[3]} * {own} {part} 0"
        upper = f"caps{n} * {units[2]}" if self.upper == "random" else self.upper and 5 * units[2]
        variable = {"size": int(columns), "lower": self.lower * units[2], "upper": upper}
        goal = {1: "minimize", -1: "maximize"}[self.sign]
        block = {"variables": {f"y{n}": variable}, "subject_to": rules}
        return block | {goal: f"{self.sign * units[0]} * ({cost})"}

    def twin(self, x):
        """Each scenario's cost, and the constraints."""
        count, rows, columns = self.W.shape
        y = cp.Variable((count, columns))
        made = [
            cp.sum(cp.multiply(self.W[:, i], y), axis=1) + self.T[:, i] @ x for i in range(rows)
        ]
        short = [self.h[:, i] - made[i] for i in range(rows)]
        cost, rules = cp.sum(cp.multiply(self.q, y), axis=1), [y >= self.lower]
        rules += [y <= (self.caps if self.upper == "random" else 5)] * bool(self.upper)
        kinks = {"abs": cp.sum(cp.abs(y - 1), axis=1), "max": 2 * cp.max(y, axis=1), "": 0}
        cost += (kinks | {"minimum": -cp.sum(cp.minimum(y, x[0]), axis=1)})[self.kink]
        for i, each in enumerate(short):
            if self.penalty:
                cost += self.penalty * (cp.abs(each) if i < self.equal else cp.pos(each))
            else:
                rules.append(each == 0 if i < self.equal else each <= 0)
        return cost, rules


class RandomRecourse:
    def __init__(self, seed):
        rng = np.random.default_rng([seed, 2])
        self.size, self.count = int(rng.integers(1, 7)), int(rng.choice([2, 5, 20, 70]))
        self.blocks = [
            RandomBlock(rng, k, self.size, self.count) for k in range(rng.choice([1, 1, 2]))
        ]
        self.p = rng.dirichlet(np.full(self.count, rng.choice([0.3, 3, 1e9])))
        self.c = rng.integers(-2, 8, self.size)
        self.set = rng.choice(["box", "box", "open", "free", "budget", "ball"])
        self.units = 10.0 ** (rng.integers(-4, 5, 4) * (rng.random() < 0.5))  # cost, x, y and rows
        self.terms = [
            (rng.choice(MEASURES), rng.choice([0.5, 0.9])) for _ in range(rng.integers(1, 3))
        ]
        self.curve = rng.choice([0, 0, 0, 0.5])
        self.row = rng.integers(-1, 3, self.size) if rng.random() < 0.5 else None
        self.limit = None
        if rng.random() < 0.5:  # between the least that it can be and what it is unlimited
            self.limited, share = (rng.choice(MEASURES[:4]), 0.8), rng.choice([-0.2, 0.3, 0.7])
            solved = [self._solved(alone) for alone in (True, False)]
            if all(status == "optimal" for status, *_ in solved):
                least, free = (risk for _, _, risk in solved)
                self.limit = round(least + share * max(free - least, 0.5), 3)

    def _text(self, measure, level, loss):
        if measure == "square":
            return f"0.01 * mean(square(pos({loss})))"
        numbers = {"cvar": f", {level}", "entropic": ", 0.01"}.get(measure, "")
        return f"{measure}({loss}{numbers})"

    def _risk(self, measure, level, loss):
        if measure == "cvar":
            u = cp.Variable()
            return u + self.p @ cp.pos(loss - u) / (1 - level)
        if measure == "entropic":
            return 100 * cp.log_sum_exp(0.01 * loss + np.log(self.p))
        if measure == "square":
            return 0.01 * self.p @ cp.square(cp.pos(loss))
        return self.p @ loss if measure == "mean" else cp.max(loss)

    def document(self):
        cost, unit = self.units[:2]
        columns = {key: each for block in self.blocks for key, each in block.columns().items()}
        table = np.column_stack(
            [*(each.reshape(self.count, -1) for each in columns.values()), self.p]
        )
        names = {key: [f"{key}_{k}" for k in range(each[0].size)] for key, each in columns.items()}
        sets = {
            "box": {"lower": -2 * unit, "upper": 10 * unit},
            "open": {"lower": 0},
            "budget": {"lower": 0, "sum": 6 * unit},
            "ball": {"max_norm": 4 * unit},
        }
        later = " + ".join(f"{block.sign / cost} * Q{block.name}" for block in self.blocks)
        terms = [self._text(*term, "total") for term in self.terms]
        terms += [f"{self.curve} * sum_squares(x / {unit} - 1)"] * bool(self.curve)
        rules = {} if self.row is None else {"row": f"{self.row.tolist()} @ x <= {8 * unit}"}
        if self.limit is not None:
            rules["risk"] = f"{self._text(*self.limited, 'later')} <= {self.limit}"
        return {
            "variables": {"x": {"size": self.size, **sets.get(self.set, {})}},
            "scenarios": {
                "columns": [*(name for each in names.values() for name in each), "p"],
                "rows": table.tolist(),
                "probability": "p",
            },
            "random": {
                key: {
                    "columns": names[key],
                    "size": list(each.shape[1:]) if each.ndim == 3 else None,
                }
                for key, each in columns.items()
            },
            "recourse": {f"Q{block.name}": block.document(self.units) for block in self.blocks},
            "define": {"later": later, "total": f"{self.c.tolist()} @ x / {unit} + later"},
            "minimize": f"{cost} * ({' + '.join(terms)})",
            "subject_to": rules,
            "options": {"relative_tolerance": 1e-6},
        }

    def _solved(self, risk_alone=False, at=None):
        """CVXPY's status, optimum and limited risk; with the first stage held `at` a point."""
        x = cp.Variable(self.size)
        costs, rules = zip(*(block.twin(x) for block in self.blocks), strict=True)
        later, rules = sum(costs), [rule for each in rules for rule in each]
        sets = {"box": [x >= -2, x <= 10], "open": [x >= 0], "budget": [x >= 0, cp.sum(x) == 6]}
        rules += (sets | {"ball": [cp.norm(x) <= 4]}).get(self.set, []) if at is None else [x == at]
        rules += [] if self.row is None else [self.row @ x <= 8]
        goal = sum(self._risk(*term, self.c @ x + later) for term in self.terms)
        goal += self.curve * cp.sum_squares(x - 1) if self.curve else 0
        risk = self._risk(*getattr(self, "limited", ("mean", 0)), later)
        rules += [] if self.limit is None else [risk <= self.limit + 1e-7 * (at is not None)]
        problem = cp.Problem(cp.Minimize(risk if risk_alone else goal), rules)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve(solver="HIGHS" if problem.is_lp() else "CLARABEL")
            except cp.SolverError:
                return "unsure", None, None
        if problem.status != "optimal":
            return (
                problem.status if problem.status in ("infeasible", "unbounded") else "unsure",
                None,
                None,
            )
        if max(np.max(rule.violation()) for rule in rules) > SLACK:
            return "unsure", None, None
        return "optimal", problem.value, self._value(later.value)

    def _value(self, losses):
        measure, level = getattr(self, "limited", ("mean", 0))
        if measure != "cvar":
            return float(self.p @ losses if measure == "mean" else losses.max())
        return float(min(u + self.p @ (losses - u).clip(0) / (1 - level) for u in losses))

    def reference(self):
        return self._solved()[:2]

    def faults(self, result, status, optimum):
        """The claims of a result that the extensive form refutes."""
        if status == "unsure":
            return []
        if result.status in ("optimal", "infeasible", "unbounded") and result.status != status:
            return [f"{result.status}, but CVXPY says {status}"]
        found, cost = [], self.units[0]
        if status == "optimal":
            slack, bound = SLACK * (1 + abs(optimum)), result.objective.bound
            if bound is not None and bound / cost > optimum + slack:
                found.append(f"the bound {bound / cost} is above the optimum")
            if result.status == "optimal":
                value = result.objective.value / cost
                held, there, _ = self._solved(at=np.array(result.variables["x"]) / self.units[1])
                if abs(value - optimum) > 2 * slack:
                    found.append(f"the value {value} is not the optimum")
                if held == "infeasible" or (held == "optimal" and abs(there - value) > 2 * slack):
                    found.append(f"the point is {held} at {there}, not worth {value}")
        return found
