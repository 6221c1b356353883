"""Random expressions, some with stray signs."""

from input.fuzzing.problems import PROBLEM, is_built

LEAVES = [
    "x",
    "y",
    "z",
    "r",
    "d",
    "w",
    "n",
    "c",
    "v",
    "m",
    "loss",
    "F",
    "F",
    "S",
    "k",
    "E",
    "None",
    "x[0]",
    "0",
    "1",
    "2",
    "0.5",
    "-1",
    "1e308",
    "1e-320",
    "9" * 400,
]
TEMPLATES = [
    *(f"({{}} {sign} {{}})" for sign in ["+", "+", "-", "*", "*", "/", "@", "^"]),
    *(
        f"{name}({{}})"
        for name in [
            "sum",
            "sum",
            "abs",
            "pos",
            "square",
            "sqrt",
            "exp",
            "log",
            "logistic",
            "huber",
        ]
    ),
    *(
        f"{name}({{}})"
        for name in ["max", "min", "norm", "sum_squares", "log_sum_exp", "mean", "-"]
    ),
    *(
        f"{name}({{}}, {{}})"
        for name in ["maximum", "minimum", "norm", "huber", "quad_form", "cvar"]
    ),
    *(
        "cvar({}, 0.9)",
        "{}[{}]",
        "{}[{}:{}]",
        "{}[::-1]",
        "{}[:, {}]",
        "[{}, {}]",
        "({}).T",
        "norm({}, p={})",
        "{}[:, None]",
        "{}[{}, {}]",
        "reshape({}, ({}, -1))",
        "hstack([{}, {}])",
        "vstack([{}, {}])",
        "diff({}, {})",
        "cumsum({})",
        "sqrt({0}^2 + {1})",
        "({1} * pos({0}) - {2} * pos(-{0}))",
    ),
    *(
        f"{name}({{}}, axis={axis})"
        for name in ["sum", "max", "norm", "cumsum", "diff"]
        for axis in ["0", "{}"]
    ),
]
SIGNS = [
    *"()[],:.*/@^<>=-+_ \n\x00²é٣",
    "**",
    "//",
    "...",
    "<=",
    "inf",
    "1_",
    "0x1",
    "1j",
    "007",
    "if",
    "lambda",
]


def expression(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(LEAVES)
    return rng.choice(TEMPLATES).format(*(expression(rng, depth - 1) for _ in range(3)))


def expressions(rng):
    """Any text is built into a problem or refused."""
    written = expression(rng, rng.choice([1, 2, 2, 3, 5]))
    written = rng.choice(["{}", "mean({})", "cvar(sum({}), c)"]).format(written)
    for _ in range(rng.choice([0, 0, 0, 1, 3])):
        at = rng.randrange(len(written) + 1)
        written = written[:at] + rng.choice(SIGNS) + written[at + rng.randrange(2) :]
    if rng.random() < 0.5:
        return is_built(PROBLEM | {"minimize": written})
    relation = rng.choice(["<=", "<=", ">=", "=="])
    return is_built(PROBLEM | {"subject_to": {"cap": f"{written} {relation} {expression(rng, 1)}"}})
