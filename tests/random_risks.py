"""Random problems with every risk term, terms inside functions, and ratios."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from scipy import optimize, special

from random_problems import IN_CVXPY, IN_NUMPY, LEVELS, SLACK, RandomProblem, Term, cvar

OUTER = ["{}"] * 5 + ["pos({} - 0.3)", "square(pos({}))", "maximum({}, t)", "logistic({})"]


def drawdowns(losses):
    depth, found = 0.0, []
    for loss in losses:
        found.append(depth := max(0.0, depth + loss))
    return np.array(found)


def evar(losses, level, p):
    """By a search over the temperature, which may fall to zero."""
    if not np.isfinite(losses).all():
        return np.inf
    width = np.ptp(losses) or 1.0
    below = (losses - losses.max()) / width

    def at(power):
        z = np.exp(power)
        return z * (special.logsumexp(below / z, b=p) - np.log1p(-level))

    best = optimize.minimize_scalar(at, bounds=(-40, 5), options={"xatol": 1e-9})
    return losses.max() + width * min(best.fun, 0.0)


def variance(v, p):
    return p @ np.square(v - p @ v)


# Each takes the losses of positive probability, the term's number, and the probabilities.
BY_NUMPY = {
    "mean": lambda h, _, p: p @ h,
    "cvar": cvar,
    "worst": lambda h, _, p: h.max(),
    "evar": evar,
    "entropic": lambda h, a, p: special.logsumexp(a * h, b=p) / a,
    "variance": lambda h, _, p: variance(h, p),
    "std": lambda h, _, p: variance(h, p) ** 0.5,
    "rms": lambda h, _, p: (p @ h**2) ** 0.5,
    "cdar": lambda h, level, p: cvar(drawdowns(h), level, p),
}


def modelled(kind, h, number, p, rules):
    """A term of the CVXPY vector h. What it needs goes into `rules`."""
    if kind == "cdar":
        depths = cp.Variable(len(p), nonneg=True)
        rules.append(depths >= h + cp.hstack([0, depths])[:-1])
        kind, h = "cvar", depths
    if kind == "cvar":
        u = cp.Variable()
        return u + np.minimum(1, p / (1 - number)) @ cp.pos(h - u)
    if kind == "evar":
        u, z, above, each = (
            cp.Variable(),
            cp.Variable(nonneg=True),
            *(cp.Variable(len(p)) for _ in "ab"),
        )
        rules += [above >= h, cp.ExpCone(above - u, z * np.ones(len(p)), each), p @ each <= z]
        return u - z * np.log1p(-number)
    if kind == "entropic":
        return cp.log_sum_exp(number * h + np.log(p)) / number
    if kind in ("variance", "std", "rms"):
        scaled = cp.multiply(p**0.5, h if kind == "rms" else h - p @ h)
        return cp.sum_squares(scaled) if kind == "variance" else cp.norm(scaled)
    return cp.max(h) if kind == "worst" else p @ h


@dataclass
class Risk(Term):
    outer: str = "{}"

    def __str__(self):
        numbered = self.kind in ("cvar", "evar", "entropic", "cdar")
        term = f"{self.kind}({self.text}{f', {self.level}' * numbered})"
        return f"{self.weight} * {self.outer.format(term)}"


class RandomRisks(RandomProblem):
    """Odd seeds are hostile."""

    def __init__(self, seed):
        self.rules = []
        super().__init__(seed, "hostile" if seed % 2 else "plain")
        self.kind, self.order = self.kind.replace("plain", "strict"), slice(None)
        self.options.pop("tolerance", None)

    def _term(self, vector):
        rng = self.rng
        if rng.random() < 0.15:
            return super()._term(vector)
        kind, text = str(rng.choice(list(BY_NUMPY))), self._convex(True, vector)
        affine, number = self._affine(True, vector), float(rng.choice(LEVELS[kind == "evar" :]))
        if kind in ("variance", "std"):
            text = f"k * k * ({affine})" if rng.random() < 0.3 else affine
        elif kind == "rms":
            text = str(rng.choice([affine, f"pos({text})"]))
        elif not any(name in text for name in ("r ", " r", "r[", "e ", " e", "k ")):
            text = affine
        if kind == "entropic":
            number = float(rng.choice([1e-3, 0.3, 2, 50]))
        return Risk(float(rng.choice([1, 1, 0.1, 2.5])), kind, text, number, str(rng.choice(OUTER)))

    def _summed(self, terms, x, t, functions, measure, plain):
        total, live = 0.0, self.weights > 0
        for term in terms:
            if not isinstance(term, Risk):
                total = total + plain([term], x, t)
                continue
            rows = self._scenarios(term.text, functions, x, t)
            risk = measure(term, [row for row, kept in zip(rows, live, strict=True) if kept])
            names = functions | {"risk": risk, "t": t}
            total = total + term.weight * eval(term.outer.format("risk"), names)  # our own text
        return total

    def value(self, terms, x, t):
        def measure(term, rows):
            p = self.weights[self.weights > 0]
            return np.apply_along_axis(BY_NUMPY[term.kind], 0, np.array(rows), term.level, p)

        with np.errstate(all="ignore"):
            return self._summed(terms, x, t, IN_NUMPY, measure, super().value)

    def _modelled(self, terms, x, t):
        def measure(term, rows):
            p, table = self.weights[self.weights > 0], cp.vstack(rows)
            each = [
                modelled(term.kind, table[:, k], term.level, p, self.rules)
                for k in range(table.shape[1])
            ]
            return cp.hstack(each) if rows[0].shape else each[0]

        return self._summed(terms, x, t, IN_CVXPY, measure, super()._modelled)

    def _rules(self):
        rules, self.rules = self.rules, []
        return rules


class RandomRatio(RandomRisks):
    """Minimise (objective − shift) / denominator, where that can be negative."""

    def __init__(self, seed):
        super().__init__(seed)
        rng, self.sense = self.rng, 1
        status, least = RandomRisks.reference(self)
        shift = round(least + rng.choice([0.1, 1, 5]), 3) if status == "optimal" else 1.0
        self.objective.append(Term(1, "plain", f"0 * t - {shift}"))
        kind = str(rng.choice(["std", "rms", "variance", "cdar"]))
        risk = Risk(1.0, kind, self._affine(True, False), 0.5)
        self.below = [risk, Term(1, "plain", f"0 * t + {rng.choice([0.01, 1])}")]

    def document(self):
        document, (above, below) = (
            super().document(),
            (" + ".join(map(str, terms)) for terms in (self.objective, self.below)),
        )
        return document | {"minimize": f"{self.units[0]} * ({above}) / ({below})"}

    def _excess(self, level):
        """CVXPY's status, and the least of numerator − level · denominator."""
        scaled = [replace(term, weight=-level * term.weight) for term in self.below]
        return RandomRisks.reference(self, self.objective + scaled)

    def reference(self, objective=None, constraints=None):
        if objective is not None:
            return super().reference(objective, constraints)
        status = self._excess(-1.0)[0]
        return status if status in ("optimal", "infeasible") else "unsure", None

    def objective_at(self, x, t):
        return self.value(self.objective, x, t) / self.value(self.below, x, t)

    def faults(self, result, status, optimum):
        found = super().faults(result, status if status == "infeasible" else "unsure", None)
        if result.status == "infeasible" and status == "optimal":
            found.append("infeasible, but CVXPY says optimal")
        if (bound := result.objective.bound) is not None and bound <= 0:
            status, least = self._excess(bound / self.units[0])
            if status == "unbounded" or (
                status == "optimal" and least < -SLACK * (1 - bound / self.units[0])
            ):
                found.append(f"the bound {bound / self.units[0]} is crossed, by {least}")
        if result.status == "optimal" and not result.objective.gap <= result.objective.tolerance:
            found.append("optimal, but its gap is open")
        return found
