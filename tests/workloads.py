"""Problems of known length for the service's tests, and a table whose answers are known by hand."""

PAPER = {
    "variables": {"x": {"lower": -0.5, "upper": 0.5}},
    "random": {"w": {"distribution": "beta", "a": 2, "b": 2, "scale": 1 / 3}},
    "minimize": "cvar(0.5 * (x - w - 0.5)**2, 0.3)",
    "subject_to": {"cap": "cvar(x + w, 0.2) <= 0"},
    "options": {"tolerance": 0.005, "dual_bound": 2},
}

# Losses 1..100. The mean of the worst tenth is 95.5, so the most that `limit` allows is
# x = limit / 95.5, up to the bound of 1; nothing is feasible below x = 0.1.
LOSSES = "loss\n" + "".join(f"{loss}\n" for loss in range(1, 101))
EXPOSURE = {
    "name": "exposure",
    "variables": {"x": {"lower": 0.1, "upper": 1}},
    "data": {"limit": 50, "level": 0.9},
    "scenarios": {"file": "losses.csv"},
    "random": {"loss": {"column": "loss"}},
    "maximize": "x",
    "subject_to": {"risk": "cvar(loss * x, level) <= limit"},
    "options": {"relative_tolerance": 1e-6},
}


def with_options(problem, **options):
    return problem | {"options": problem.get("options", {}) | options}


def planned(iterations, problem=PAPER, **options):
    return with_options(problem, method="planned", iterations=iterations, chains=2, **options)


SHORT = planned(1000)
ENDLESS = planned(10**11, time_limit=10**7)
