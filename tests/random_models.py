"""Random small problems with matrices, finite sources or unusual convex forms.

The same text is read by Tailbound, by NumPy and by CVXPY.
"""

import ast
import itertools
import math
import warnings

import cvxpy as cp
import numpy as np
from scipy import sparse, special

from random_problems import IN_CVXPY, IN_NUMPY, LEVELS, SLACK, Term, cvar
from tailbound.problem.sparse_data import as_document

KINDS = ("matrix", "finite", "forms")
NUMPY = IN_NUMPY | {
    **{name: getattr(np, name) for name in ("cumsum", "diff", "reshape", "hstack", "vstack")},
    "multiply": np.multiply,
    "sum_squares": lambda a, axis=None: np.sum(np.square(a), axis),
    "log_sum_exp": special.logsumexp,
}
CVXPY = IN_CVXPY | {
    **{name: getattr(cp, name) for name in ("cumsum", "diff", "hstack", "vstack", "multiply")},
    "reshape": lambda a, shape: cp.reshape(a, shape, order="C"),
    "sum_squares": lambda a, axis=None: cp.sum(cp.square(a), axis),
}
# With X of m by n and y of n. R is random and of X's shape, r of y's, and e a number.
MATRICES = {
    False: [
        *("X", "X - C", "X - y", "C * X", "X * u[:, None]", "S @ X", "X @ T", "(T @ X.T).T"),
        *("cumsum(X, axis=0)", "cumsum(X - C, axis=1)", "X - 0.3 * sum(X)", "X[::-1] + y[0]"),
        *("X - 0.5 * sum(X, axis=1, keepdims=True)", "vstack([X[1:], y[None, :]])"),
        *("hstack([X[:, 1:], -X[:, :1]])", "reshape(X.T, (m, n))", "u[:, None] @ y[None, :]"),
    ],
    True: [
        *("R * X", "X - R", "R * y", "r * X + e", "cumsum(X - R, axis=1)", "e * X - C"),
        *("cumsum(R * X, axis=0)", "R @ X.T @ C", "X - r @ y", "S @ (R * X)", "X @ R.T @ C"),
    ],
}
VECTORS = {
    False: ["cumsum(y)", "diff(y)", "X @ c", "u @ X", "T @ y", "y - sum(y)", "hstack([y, X[0]])"],
    True: ["R @ y", "X @ r", "cumsum(y - r)", "cumsum(r * y)", "diff(X[0] * r)", "y * e - r"],
}

# What the rules of disciplined convex programming miss, and the same in a form that they accept.
FORMS = {
    "3 * pos(0.2 - {0}) - 2 * pos({0} - 0.2)": "maximum(0.6 - 3 * {0}, 0.4 - 2 * {0})",
    "abs({0}) - 0.5 * pos(-2 * {0})": "pos({0})",
    "-2 * minimum({0}, 1) - pos({0} - 1)": "maximum(-2 * {0}, -1 - {0})",
    "2 * maximum({0}, y[0]) - abs(y[0] - {0}) / 2": "y[0] * 1.5 + {0} / 2 + pos({0} - y[0])",
}


class _Products(ast.NodeTransformer):
    """In CVXPY, * is not elementwise."""

    def visit_BinOp(self, node):
        node = self.generic_visit(node)
        if isinstance(node.op, ast.Mult):
            return ast.Call(ast.Name("multiply", ast.Load()), [node.left, node.right], [])
        return node


def read(text, names):
    return eval(ast.unparse(_Products().visit(ast.parse(text))), dict(names))  # this module's text


class RandomModel:
    """`kind` is one of KINDS. In a finite model R, r and e are independent sources."""

    def __init__(self, seed, kind="matrix"):
        self.rng = rng = np.random.default_rng(seed)
        self.kind, self.twins = kind, {}
        m, n = self.shape = tuple(rng.integers(2, 6, 2).tolist())
        sizes = {"C": (m, n), "c": n, "u": m, "S": (m, m), "T": (n, n)}
        self.data = {name: rng.normal(size=size).round(2) for name, size in sizes.items()}
        for name in "ST":
            self.data[name] *= rng.random(sizes[name]) < 0.5
        self.data |= {"m": m, "n": n}
        shapes = {"R": (m, n), "r": (n,), "e": ()}
        parts = [shapes] if kind != "finite" else [{name: shapes[name]} for name in shapes]
        self.sources = [self._source(part) for part in parts]
        self.sets = {
            "X": [{"lower": -1, "upper": 1}, {"lower": 0, "sum": 1}, {"lower": 0}, {}][
                rng.choice(4, p=[0.4, 0.3, 0.2, 0.1])
            ],
            "y": {"lower": -1, "upper": 2},
        }
        inside = {"X": rng.dirichlet(np.ones(m * n)).reshape(m, n), "y": rng.random(n)}
        self.objective = [self._term(0) for _ in range(rng.integers(1, 4))]
        self.constraints = [self._constraint(inside) for _ in range(rng.integers(4))]
        self.options = {"relative_tolerance": float(rng.choice([1e-3, 1e-6])), "seed": seed}

    def _source(self, shapes):
        rng = self.rng
        count = int(rng.choice([2, 3, 4] if self.kind == "finite" else [1, 4, 9]))
        chances = np.ones(count) if rng.random() < 0.5 else rng.random(count) ** 6 + 1e-9
        values = {name: rng.normal(size=(count, *size)).round(2) for name, size in shapes.items()}
        return values, chances / chances.sum()

    def _choose(self, choices):
        return str(self.rng.choice(choices))

    def _affine(self, random, axes):
        if axes == 2:
            return self._choose(MATRICES[random])
        if axes == 1:
            matrix = self._affine(random, 2)
            parts = [f"sum({matrix}, axis={self.rng.integers(2)})", f"({matrix})[-1]"]
            return self._choose([*parts, *parts, *VECTORS[random]])
        whole = self._affine(random, self.rng.integers(1, 3))
        return self._choose([f"sum({whole})", f"reshape({whole}, (-1,))[-1]"])

    def _convex(self, random, axes, depth=0):
        a, axis = self._affine(random, axes), self.rng.integers(2)
        choices = [a, a, f"abs({a})", f"pos({a})", f"square({a})", f"maximum({a}, 0.2)"]
        forms = {text.format(f"({a})"): same.format(f"({a})") for text, same in FORMS.items()}
        if not axes:
            v = self._affine(random, 1)
            forms[f"sqrt(1 + 4 * sum_squares({v}) + ({a}) ** 2)"] = (
                f"norm(hstack([1, 2 * ({v}), {a}]))"
            )
        if self.kind == "forms" and self.rng.random() < 0.6:
            self.twins |= {f"({text})": f"({same})" for text, same in forms.items()}
            return f"({self._choose(list(forms))})"
        if axes < 2 and depth < 2:
            wide, along = self._affine(random, axes + 1), f", axis={axis}" * axes
            names = ("max", "-min", "sum_squares", "log_sum_exp")
            choices += [f"{name}({wide}{along})" for name in names]
            choices += [f"norm({wide}, {p}{along})" for p in (1, 2)]
            choices += [f"sum({self._convex(random, axes + 1, depth + 1)}{along})"] * 4
        if axes and depth < 2:
            inner = self._convex(random, axes, depth + 1)
            choices += [f"cumsum({inner}, axis={axis * (axes - 1)})"] * 2
        return self._choose(choices)

    def _term(self, axes):
        kind = self._choose(["cvar", "cvar", "mean", "plain"])
        text = self._convex(kind != "plain", axes)
        return Term(float(self.rng.choice([1, 0.1, 2.5])), kind, text, self.rng.choice(LEVELS))

    def _constraint(self, inside):
        rng = self.rng
        if rng.random() < 0.2:
            terms = [Term(1, "plain", self._affine(False, rng.integers(2)))]
            return terms, "==", self.value(terms, inside)
        terms = [self._term(rng.integers(3)), *(self._term(0) for _ in range(rng.integers(2)))]
        room = rng.choice([0.01, 0.3, 1, -0.3, -2], p=[0.3, 0.3, 0.25, 0.1, 0.05])
        return terms, "<=", np.round(self.value(terms, inside) + room, 4)

    def _outcomes(self, text, names):
        """The loss in each joint outcome of the sources that it uses, and their probabilities."""
        named = {node.id for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Name)}
        used = [source for source in self.sources if named & source[0].keys()]
        losses, chances = [], []
        for rows in itertools.product(*(range(len(p)) for _, p in used)):
            picked = list(zip(used, rows, strict=True))
            drawn = {name: v[row] for (values, _), row in picked for name, v in values.items()}
            losses.append(read(text, names | self.data | drawn))
            chances.append(math.prod(p[row] for (_, p), row in picked))
        return losses, np.array(chances)

    def value(self, terms, point):
        total = 0.0
        for term in terms:
            losses, chances = self._outcomes(term.text, NUMPY | point)
            level = term.level * (term.kind == "cvar")
            risk = np.apply_along_axis(cvar, 0, np.array(losses), level, chances)
            total = total + term.weight * risk
        return total

    def _modelled(self, terms, point):
        total = 0.0
        for term in terms:
            text = term.text
            for form, same in self.twins.items():
                text = text.replace(form, same)
            pairs = list(zip(*self._outcomes(text, CVXPY | point), strict=True))
            value = sum(p * loss for loss, p in pairs)
            if term.kind == "cvar" and term.level:
                u = cp.Variable(value.shape)
                value = u + sum(min(1, p / (1 - term.level)) * cp.pos(h - u) for h, p in pairs)
            total = total + term.weight * value
        return total

    def reference(self):
        """CVXPY's status and optimum."""
        point = {"X": cp.Variable(self.shape), "y": cp.Variable(self.shape[1])}
        rules = {"lower": lambda v, end: v >= end, "upper": lambda v, end: v <= end}
        rules["sum"] = lambda v, end: cp.sum(v) == end
        rows = [rules[k](point[name], end) for name in point for k, end in self.sets[name].items()]
        with warnings.catch_warnings(action="ignore"):
            for terms, relation, limit in self.constraints:
                side = self._modelled(terms, point)
                rows.append(side == limit if relation == "==" else side <= limit)
            problem = cp.Problem(cp.Minimize(self._modelled(self.objective, point)), rows)
            try:
                problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
                if problem.status == "unbounded":  # which it also says where nothing is feasible
                    (problem := cp.Problem(cp.Minimize(0), rows)).solve(cp.CLARABEL)
                    return "unbounded" if problem.status == "optimal" else "unsure", None
            except cp.SolverError:
                return "unsure", None
        far = point["X"].value is not None and abs(point["X"].value).max() > 1e4
        sure = problem.status in ("optimal", "infeasible") and not far
        return (problem.status, problem.value) if sure else ("unsure", None)

    def _random(self):
        m, n = self.shape
        if self.kind == "finite":
            entries = {
                name: {"values": v.reshape(len(p), -1) if v.ndim > 1 else v, "probabilities": p}
                for values, p in self.sources
                for name, v in values.items()
            }
            entries["R"]["size"] = [m, n]
            return {"random": entries}
        ((values, p),) = self.sources
        names = [*(f"R{k}" for k in range(m * n)), *(f"r{k}" for k in range(n)), "e", "p"]
        rows = np.column_stack([*(v.reshape(len(p), -1) for v in values.values()), p])
        return {
            "scenarios": {"columns": names, "rows": rows.tolist(), "probability": "p"},
            "random": {
                "R": {"columns": names[: m * n], "size": [m, n]},
                "r": {"columns": names[m * n : -2]},
                "e": {"column": "e"},
            },
        }

    def document(self):
        limits = {f"limit{k}": limit for k, (_, _, limit) in enumerate(self.constraints)}
        data = {name: np.asarray(value).tolist() for name, value in (self.data | limits).items()}
        return self._random() | {
            "variables": {
                "X": {"size": self.shape, **self.sets["X"]},
                "y": {"size": self.shape[1], **self.sets["y"]},
            },
            "data": data | {name: as_document(sparse.csr_array(data[name])) for name in "ST"},
            "minimize": " + ".join(map(str, self.objective)),
            "subject_to": {
                f"g{k}": f"{' + '.join(map(str, terms))} {relation} limit{k}"
                for k, (terms, relation, _) in enumerate(self.constraints)
            },
            "options": self.options,
        }

    def faults(self, result, status, optimum):
        """Every claim of the result that the reference, or plain arithmetic, contradicts."""
        point = {name: np.array(value) for name, value in result.variables.items()}
        found, claim, value = [], result.objective, float(self.value(self.objective, point))
        rounding = 1e-9 * (1 + np.abs(point["X"]).max())
        if result.certificate.kind != "exact":
            found.append("the certificate is not exact")
        if abs(value - claim.value) > rounding + 1e-9 * abs(value):
            found.append(f"the objective is {value}, not {claim.value}")
        for k, (terms, relation, limit) in enumerate(self.constraints):
            excess = self.value(terms, point) - limit
            excess, shown = abs(excess) if relation == "==" else excess, result.constraints[f"g{k}"]
            allowed = rounding + 1e-9 * (np.abs(excess) + np.abs(limit))
            if np.shape(shown.value) != excess.shape or (abs(excess - shown.value) > allowed).any():
                found.append(f"constraint {k} is at {excess}, not {shown.value}")
            if result.status == "optimal" and (excess > 100 * allowed).any():
                found.append(f"constraint {k} is broken by {excess}")
        if result.status in ("infeasible", "unbounded") and status not in (result.status, "unsure"):
            found.append(f"{result.status}, but CVXPY says {status}")
        if status == "unbounded" and claim.bound is not None:
            found.append("a bound on an unbounded problem")
        if status == "optimal":
            slack, asked = SLACK * (1 + abs(optimum)), self.options["relative_tolerance"]
            if claim.bound is not None and claim.bound > optimum + slack:
                found.append(f"the bound {claim.bound} crosses the optimum {optimum}")
            if result.status == "optimal" and value - optimum > asked * abs(value) + slack:
                found.append(f"optimal at {value}, but the optimum is {optimum}")
        return found
