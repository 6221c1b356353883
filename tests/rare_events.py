"""A reserve against a rare or heavy-tailed loss Y, whose figures follow from Y's survival function.

    minimise    1 + x/2 − mean(min(Y⁺, x))/p            a gain that comes with probability p
    subject to  cvar((Y − x)⁺/p, 0.99) ≤ limit          a loss that does

Here p = Pr{Y > 0}. Y is scaled, and the limit set, so that the optimum is at x = 1.
"""

from functools import cache
from itertools import pairwise

import numpy as np
from scipy import integrate, optimize, stats

from closed_forms import Case

SIZE = {"size": {"distribution": "expon"}}
CHANCES = (1e-3, 1e-5, 1e-7, 1e-9)


def coin(p, **more):
    return {"distribution": "bernoulli", "p": p, **more}


def row(p):
    table = {"columns": ["a", "p"], "rows": [[0, 0.6 - p], [1, p], [0, 0.4]], "probability": "p"}
    parts = {"scenarios": table, "random": {"hit": {"column": "a"}, **SIZE}}
    return parts, "hit * size", lambda t: p * np.exp(-t)


def atom(p):
    return {"random": {"hit": coin(p), **SIZE}}, "hit * size", lambda t: p * np.exp(-t)


def product(p):
    random = {"a": coin(p**0.5), "b": coin(p**0.3), "c": coin(p**0.2), **SIZE}
    return {"random": random}, "a * b * c * size", lambda t: p * np.exp(-t)


def vector(p):
    random = {"hit": coin(p / 12, size=12), "size": {"distribution": "expon", "size": 12}}
    return (
        {"random": random},
        "max(hit * size)",
        lambda t: stats.binom.sf(0, 12, p / 12 * np.exp(-t)),
    )


def beyond(source, text, law):
    """Y is how far an expression with this law passes its quantile."""

    def family(p):
        edge = float(law.isf(p))
        return {"random": {"e": source}}, f"({text} - {edge!r})", lambda t: law.sf(edge + t)

    return family


RARE = {
    "row": row,
    "atom": atom,
    "product of three": product,
    "one of twelve": vector,
    "Poisson count": beyond({"distribution": "poisson", "mu": 3}, "e", stats.poisson(3)),
    "normal tail": beyond({"distribution": "normal"}, "e", stats.norm()),
    "sum of ten": beyond({"distribution": "expon", "size": 10}, "sum(e)", stats.gamma(10)),
}
HEAVY = {
    "Pareto 2.1": beyond({"distribution": "pareto", "b": 2.1}, "e", stats.pareto(2.1)),
    "squared Student 4.5": beyond({"distribution": "t", "df": 4.5}, "e**2", stats.f(1, 4.5)),
    "lognormal 3": beyond({"distribution": "normal"}, "exp(3 * e)", stats.lognorm(3)),
}
FAMILIES = RARE | HEAVY


@cache
def reserve(name, chance):
    parts, text, survival = FAMILIES[name](chance)
    p = float(survival(0))
    unit = optimize.brentq(lambda t: survival(t) - p / 4, 0, 1e12, xtol=1e-12, maxiter=500)

    def area(low, high):
        """Of Pr{Y > t}/p, in pieces that break at whole numbers and then at each doubling."""
        breaks = np.append(np.arange(32.0), 32 * 2.0 ** np.arange(100))
        ends = np.unique(breaks.clip(low * unit, high * unit))
        return sum(integrate.fixed_quad(survival, a, b, n=30)[0] for a, b in pairwise(ends)) / (
            p * unit
        )

    limit = 100 * area(1, np.inf)

    def rows(x):
        return 1 + x / 2 - area(0, x), 100 * area(x, np.inf) - limit

    document = parts | {
        "variables": {"x": {"lower": 0, "upper": 10}},
        "data": {"p": p, "unit": unit, "limit": float(limit)},
        "define": {"y": f"pos({text}) / unit"},
        "minimize": "1 + x / 2 - mean(minimum(y, x)) / p",
        "subject_to": {"rest": "cvar(pos(y - x) / p, 0.99) <= limit"},
        "options": {
            "relative_tolerance": 0.2
        },  # loose, since limits on few samples are the riskiest
    }
    return Case(document, rows, rows(1.0)[0])
