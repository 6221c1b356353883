"""How far an evaluation's standard errors are from the spread of its figures over many samples.

python -m benchmarks.standard_errors --repeats 400
"""

import argparse
from typing import Any

import numpy as np

import tailbound

POINT = {"w": [0.5, 0.3, 0.2]}
OBJECTIVES = [
    "mean(gain)",
    "cvar(-gain, 0.9)",
    "evar(-gain, 0.8)",
    "entropic(-gain, 0.5)",
    "variance(gain)",
    "std(gain)",
    "rms(gain)",
    "cdar(-gain, 0.9)",
    "mean(r) @ w",
    "mean(gain) / std(gain)",
    "cvar(-gain, 0.9) - 3 * mean(gain)",
    "rms(pos(mean(gain) - gain))",
    "sum(cvar(-r * w, 0.9))",
]
FURTHER = {
    "listed values": {"values": [0.5, 1, 2], "probabilities": [0.3, 0.6, 0.1]},
    "a second table": None,
    "a distribution": {"distribution": "gamma", "a": 4, "scale": 0.25},
}


def evaluated(objective: str, further: str | None, rows: int, seed: int) -> Any:
    rng = np.random.default_rng(seed)
    problem: dict[str, Any] = {
        "variables": {"w": {"size": 3}},
        "random": {"r": {"columns": "all"}},
        "define": {"gain": "r @ w"},
        "minimize": objective,
    }
    table = 0.2 + rng.standard_normal((rows, 3)) + rng.standard_normal((rows, 1))
    if further == "samples alone":
        problem["random"]["r"] = lambda rng, count: 0.2 + rng.standard_normal((count, 3))
        return tailbound.evaluate(problem, POINT, samples=rows, seed=seed, workers=1).objective
    if further is not None:
        problem["define"]["gain"] = "sum(k) * (r @ w)"
        problem["random"]["k"] = FURTHER[further] or rng.gamma(4, 0.25, (rows // 5, 1))
    asked = {"samples": 4 * rows, "rows": 0, "seed": seed, "workers": 1}
    return tailbound.evaluate(problem, POINT, scenarios=table, **asked).objective


def ratio(objective: str, further: str | None, rows: int, seeds: range) -> float:
    """The root mean square of the reported errors, over the deviation of the values."""
    found = [evaluated(objective, further, rows, seed) for seed in seeds]
    errors = np.array([each.standard_error for each in found])
    return float(np.sqrt(np.mean(errors**2)) / np.std([each.value for each in found], ddof=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=400)
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    seeds = range(given.seed, given.seed + given.repeats)
    cases: list[tuple[str, str | None]] = [(objective, None) for objective in OBJECTIVES]
    cases += [("cvar(-gain, 0.9)", further) for further in (*FURTHER, "samples alone")]
    for objective, further in cases:
        print(f"{objective:36}{further or '':16}{ratio(objective, further, given.rows, seeds):.2f}")


if __name__ == "__main__":
    main()
