"""The paper's experiments on its example, and the decay of violations with the number of chains.

python -m benchmarks.paper [--into docs/figures] [--only landscape]
"""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import tailbound
from tailbound.arrays import Array
from tailbound.kernels.generate import slots_of
from tailbound.methods.planned import advance_chains, start_planned
from tailbound.planning.guarantee import divergence
from tailbound.planning.plan import make_plan
from tailbound.planning.schedule import Schedule

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from closed_forms import CASES, paper_rows
from solving import PAPER, build

PLANNED = {"method": "planned", "dual_bound": 2}
OPTIMUM = CASES["paper"].optimum
BEST_X = -paper_rows(0.0)[1]  # G(x) = x − x⋆
LARGEST_G = 5 / 6


def objective(x: Iterable[float]) -> Array:
    return np.array([paper_rows(each)[0] for each in x])


def running_means(stops: Iterable[int] | None = None, **options: Any) -> tuple[Array, Array, Array]:
    """Step counts, and every chain's ergodic means of x and z there, from the planned kernel."""
    problem = build(PAPER, **PLANNED, **options)
    plan, slots = make_plan(problem), slots_of(problem)
    state, schedule = (
        start_planned(problem, plan, None),
        Schedule(plan.gamma, plan.iterations, None),
    )
    counts = np.array(list(stops or np.unique(np.geomspace(10, plan.iterations, 90).round())), int)
    means = []
    for start, stop in zip([0, *counts], counts, strict=False):
        span = range(int(start), int(stop))
        state.slots = advance_chains(
            problem, slots=state.slots, first=0, span=span, schedule=schedule, clips=state.clips
        ).slots
        means.append(
            state.slots[:, [slots.x_sum.start, slots.z_sum.start]] / (stop * plan.step_size)
        )
    return counts, np.array(means)[..., 0], np.array(means)[..., 1]


def landscape() -> Figure:
    points, fine = np.linspace(-0.5, 0.5, 11), np.linspace(-0.5, 0.5, 101)
    results = [tailbound.evaluate(PAPER, {"x": x}, rows=0) for x in points]
    figure, axes = plt.subplots(figsize=(6, 3.6))
    for k, (name, exact) in enumerate([("F", objective(fine)), ("G", fine - BEST_X)]):
        axes.plot(fine, exact, color=f"C{k}", label=f"{name}, by quadrature")
        measured = [result.risk_terms[k].cvar for result in results]
        axes.plot(points, measured, "o", color=f"C{k}", label=f"{name}, by Tailbound")
    axes.axhline(0, color="grey", linewidth=0.7)
    axes.axvline(BEST_X, color="grey", linestyle=":", label=f"x* = {BEST_X:.4f}")
    axes.set(xlabel="x", title="The objective F and the constraint G")
    axes.legend(loc="lower right", ncols=2, fontsize=8)
    return figure


def convergence() -> Figure:
    counts, x, z = running_means(tolerance=0.005, chains=1)
    x, z = x[:, 0], z[:, 0]
    print(
        f"After K* = {counts[-1]:,}: x = {x[-1]:.4f}, z = {z[-1]:.4f}, "
        f"F = {objective(x[-1:])[0]:.4f}, G = {x[-1] - BEST_X:.4f}"
    )
    print(f"Within 0.005 from step {counts[x - BEST_X > 0.005][-1]:.1e} or so")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4))
    left.semilogx(counts, x, label="mean of x")
    left.semilogx(counts, z, label="mean of z")
    right.semilogx(counts, objective(x) - OPTIMUM, label="F − optimum")
    right.semilogx(counts, x - BEST_X, label="G")
    right.axhspan(-0.005, 0.005, color="grey", alpha=0.4, label="±ε")
    for axes, title in ((left, "One chain's ergodic means"), (right, "Errors at the mean")):
        axes.set(xlabel="step k", title=title, xlim=(1e3, counts[-1]))
        axes.legend()
    return figure


def risk_aversion() -> Figure:
    levels = np.linspace(0, 0.95, 20)

    def plan(alpha: float, beta: float) -> tuple[float, float]:
        goal = {"minimize": f"cvar(0.5 * (x - w - 0.5)**2, {alpha})"}
        problem = PAPER | goal | {"subject_to": {"cap": f"cvar(x + w, {beta}) <= 0"}}
        found = tailbound.plan(problem, tolerance=0.005, **PLANNED)
        return found.iterations, found.step_size

    grid = np.log10([[plan(alpha, beta) for alpha in levels] for beta in levels])
    figure, both = plt.subplots(1, 2, figsize=(9, 3.6))
    for k, (axes, title) in enumerate(zip(both, ["K*", "the step γ*/√K*"], strict=True)):
        figure.colorbar(axes.contourf(levels, levels, grid[..., k], 14))
        axes.plot(0.3, 0.2, "o", color="white", markeredgecolor="black")
        axes.set(xlabel="α (objective)", ylabel="β (constraint)", title=f"log₁₀ of {title}")
    return figure


def dual_updates() -> Figure:
    runs = {
        name: running_means(iterations=10**7, chains=1, dual_update=name)
        for name in ("gauss_seidel", "jacobi")
    }
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4))
    for (name, (counts, x, z)), style in zip(runs.items(), ["-", "--"], strict=True):
        left.semilogx(counts, x, style, label=f"x, {name}")
        left.semilogx(counts, z, style, label=f"z, {name}")
        print(f"{name} after 10^7 steps: x = {x[-1, 0]:.5f}, z = {z[-1, 0]:.5f}")
    right.loglog(counts, np.abs(runs["gauss_seidel"][1] - runs["jacobi"][1]))
    left.set(xlabel="step k", title="Ergodic means under both dual updates")
    right.set(xlabel="step k", title="Difference between their means of x")
    left.legend()
    return figure


def rate() -> Figure:
    counts = 10 ** np.arange(2, 8)
    results = [tailbound.solve(PAPER, iterations=int(k), chains=32, **PLANNED) for k in counts]
    means = np.array([[chain.variables["x"] for chain in result.chains] for result in results])
    violation = (means - BEST_X).clip(0).mean(axis=1)
    distance = [np.abs(objective(each) - OPTIMUM).mean() for each in means]
    slope, level = np.polyfit(np.log(counts[2:]), np.log(violation[2:]), 1)
    promised = np.array([result.plan.expected_error for result in results if result.plan])
    print(
        f"Violation against K from 10^4: slope {slope:.3f}, "
        f"{promised[-1] / violation[-1]:.1f} times below the bound"
    )
    figure, axes = plt.subplots(figsize=(6, 3.8))
    axes.loglog(counts, promised, "k", label="the theorem: η/√K")
    axes.loglog(counts, violation, "o", label="violation G")
    axes.loglog(counts, distance, "x", label="|F − optimum|")
    axes.loglog(
        counts[2:], np.exp(level) * counts[2:] ** slope, "C0:", label=f"fit: slope {slope:.2f}"
    )
    axes.set(xlabel="K", title="Mean error of 32 chains against K")
    axes.legend()
    return figure


def decay(repeats: int = 20_000, most: int = 48, steps: int = 100) -> Figure:
    """The threshold is fixed from other chains than those that are counted."""
    sets = [
        running_means([steps], iterations=steps, chains=count, seed=seed)[1][0] - BEST_X
        for seed, count in enumerate([repeats, repeats * most])
    ]
    pilot, errors = sets[0], sets[1].reshape(repeats, most)
    threshold, sizes = pilot.mean() + 0.5 * pilot.std(), np.arange(1, most + 1)
    frequency = (errors.cumsum(axis=1) / sizes >= threshold).mean(axis=0)
    seen = frequency * repeats >= 10
    fitted = -np.polyfit(sizes[seen], np.log(frequency[seen]), 1)[0]
    by_mean = divergence(threshold / LARGEST_G, errors.clip(0).mean() / LARGEST_G)
    tilts = np.linspace(0, 2, 81) / pilot.std()
    by_law = max(-np.log(np.exp(tilt * (errors - threshold)).mean()) for tilt in tilts)
    print(
        f"Chains of {steps} steps: mean G {errors.mean():.4f}, deviation {errors.std():.4f}, "
        f"threshold {threshold:.4f}"
    )
    print("Frequency by N:", {n: float(frequency[n - 1]) for n in (1, 2, 4, 8, 16, 32, most)})
    print(
        f"Rate per chain: measured {fitted:.3f}; Chernoff from the whole law {by_law:.3f}, "
        f"from the mean alone {by_mean:.2g}"
    )
    figure, axes = plt.subplots(figsize=(6.4, 4))
    axes.semilogy(sizes, np.exp(-by_mean * sizes), "k", label="Chernoff, from the measured mean")
    axes.semilogy(sizes, np.exp(-by_law * sizes), "k--", label="Chernoff, from the measured law")
    axes.semilogy(
        sizes[frequency > 0],
        frequency[frequency > 0],
        "o",
        markersize=4,
        label=f"measured, {repeats:,} repeats",
    )
    axes.set(
        xlabel="chains N",
        ylabel=f"frequency of G ≥ {threshold:.4f}",
        title="Violations of the average against N",
    )
    axes.legend(loc="lower left")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--into", type=Path, default=Path("docs/figures"))
    every = (landscape, risk_aversion, dual_updates, rate, decay, convergence)
    experiments = {each.__name__.replace("_", "-"): each for each in every}
    parser.add_argument("--only", choices=experiments, nargs="+", default=list(experiments))
    folder, names = (given := parser.parse_args()).into, given.only
    folder.mkdir(parents=True, exist_ok=True)
    plt.switch_backend("agg")
    for name in names:
        figure = experiments[name]()
        figure.tight_layout()
        figure.savefig(folder / f"{name}.png", dpi=110)


if __name__ == "__main__":
    main()
