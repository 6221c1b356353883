"""A problem that uses every section, with odd values put into it."""

from input.fuzzing.damage import changed
from input.fuzzing.refusals import answer
from tailbound.problem.build import build_problem
from tailbound.problem.document import parse_spec

PROBLEM = {
    "name": "sample",
    "variables": {
        "x": {"size": 2, "lower": [0, None], "upper": 1, "labels": ["a", "b"]},
        "y": {"lower": -1, "upper": 2},
        "z": {"like": "r", "lower": 0, "sum": 1},
        "F": {
            "size": [2, 2],
            "lower": [[0], [-1]],
            "upper": "v",
            "labels": [["a", "b"], ["s", "t"]],
        },
    },
    "data": {
        "c": 0.9,
        "v": [1, 2],
        "m": [[2, 1], [1, 2]],
        "S": {"sparse": {"size": [2, 2], "rows": [0], "columns": [1], "values": [3]}},
    },
    "scenarios": {
        "columns": ["p", "s", "t", "u"],
        "rows": [[1, 2, 3, 1], [3, -1, 0.5, 2]],
        "probability": "p",
    },
    "random": {
        "r": {"columns": "all"},
        "k": {"values": [[1, 2], [0, -1]], "probabilities": [0.4, 0.6]},
        "E": {"distribution": "uniform", "loc": [0, 1], "size": [2, 2]},
        "d": {"column": "u"},
        "w": {"distribution": "gamma", "a": 2, "scale": 3},
        "n": {"distribution": "multivariate_normal", "mean": [0, 1], "cov": [[2, 1], [1, 2]]},
    },
    "define": {"loss": "-r @ z + w * y"},
    "minimize": "cvar(loss, c) + sum_squares(x - v)",
    "subject_to": {"cap": "mean(n @ x) <= 4"},
    "options": {"chains": 2, "tolerance": 0.1, "constants": {"C_G": [1]}},
}


def is_built(data):
    return answer(lambda: build_problem(parse_spec(data))) is not None


def problems(rng):
    """A problem with any value in any place is built or refused."""
    data = changed(rng, PROBLEM)
    return is_built(changed(rng, data) if rng.random() < 0.3 else data)
