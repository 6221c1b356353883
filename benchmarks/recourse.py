"""Two-stage problems beside HiGHS on the extensive form, and beside mpi-sppy's L-shaped method.

python -m benchmarks.recourse [--smps FOLDER] [--mpi-sppy PYTHON] [--parts race growth workers]

Each minimises half the mean and half the CVaR at 0.9 of the cost, on a sample, to 1e-5. Tailbound's
time runs from the problem's dict to the result; the peers' leave out building their models.
"""

import argparse
import pickle
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

import highspy
import numpy as np
from scipy import sparse

import tailbound
from benchmarks.serving import serving
from tailbound.arrays import Array
from tailbound.smps import SUFFIXES, parse_files
from tailbound.smps.core import OBJECTIVE, RHS
from tailbound.smps.document import document_of
from tailbound.smps.stoch import Factor

WEIGHT, LEVEL, TOLERANCE = 0.5, 0.9, 1e-5
AGREEMENT = 1e-4
SMALL, MANY = 100, 10_000  # a core with fewer rows and columns gets so many scenarios


def network(nodes: int = 40, chords: int = 3) -> dict[str, bytes]:
    """Buy capacity on links. Then route power from every fifth node to the others' demands."""
    rng = np.random.default_rng(0)
    places = rng.random((nodes, 2))
    lengths = np.linalg.norm(places[:, None] - places, axis=2)
    nearest = np.argsort(lengths)[:, 1 : 1 + chords]
    pairs = [(a, b) for a in range(nodes) for b in (*nearest[a], (a + 1) % nodes)]
    links = sorted({(min(pair), max(pair)) for pair in pairs})
    rows = [" N COST", " L BUDGET", *(f" L C{k}" for k in range(len(links)))]
    rows += [f" G N{node}" for node in range(nodes)]
    first, later, sizes = [], [], rng.uniform(5, 20, nodes)
    for k, (a, b) in enumerate(links):
        first += [f" X{k} COST {20 * lengths[a, b]} BUDGET 1", f" X{k} C{k} -1"]
        for name, start, end in ((f"F{k}", a, b), (f"B{k}", b, a)):
            later += [f" {name} COST {lengths[a, b]} C{k} 1", f" {name} N{start} -1 N{end} 0.98"]
    later += [f" U{node} COST 40 N{node} 1" for node in range(nodes)]
    core = ["NAME NETWORK", "ROWS", *rows, "COLUMNS", *first, *later, "RHS"]
    core.append(f" RHS BUDGET {30 * nodes}")
    stoch = ["STOCH", "INDEP DISCRETE"]
    for node, size in enumerate(sizes):
        levels = -70 * np.array([0.4, 1, 1, 1.2]) if node % 5 == 0 else size * np.arange(1, 5) / 2.5
        stoch += [f" RHS N{node} {level} 0.25" for level in levels]
    periods = ["TIME", "PERIODS", " X0 BUDGET NOW", " F0 C0 LATER"]
    texts = {"network.cor": core, "network.tim": periods, "network.sto": stoch}
    return {name: "\n".join([*lines, "ENDATA"]).encode() for name, lines in texts.items()}


@dataclass
class Program:
    """min costs·v + offset, with low ≤ matrix @ v ≤ high."""

    costs: Array
    offset: float
    matrix: sparse.csr_array
    low: Array
    high: Array


class Sample:
    def __init__(self, files: dict[str, bytes], count: int | None, usual: int) -> None:
        self.core, self.periods, factors = parse_files(files, relax_integers=True)
        small = len(self.core.kinds) + len(self.core.columns) < SMALL
        self.count = count or (MANY if small else usual)
        rng = np.random.default_rng(1)
        self.keys = [key for factor in factors for key in factor.keys]
        self.values = np.hstack([self._drawn(factor, rng) for factor in factors])
        outcomes = [dict(zip(self.keys, row, strict=True)) for row in self.values.tolist()]
        one = Factor("sample", 0, outcomes, [1 / self.count] * self.count, keys=self.keys)
        self.document = document_of(self.core, self.periods, [one])
        self.document["data"] |= {"risk_weight": WEIGHT, "level": LEVEL}
        columns = range(len(self.core.columns))
        self.lower = np.array([self.core.lower.get(k, 0.0) for k in columns])
        self.upper = np.array([self.core.upper.get(k, np.inf) for k in columns])

    def _drawn(self, factor: Factor, rng: np.random.Generator) -> Array:
        if law := factor.law:
            draw = rng.standard_normal if law["distribution"] == "normal" else rng.random
            return float(law["loc"]) + float(law["scale"]) * draw((self.count, 1))
        usual = {key: self.core.values.get(key, 0.0) for key in factor.keys}
        table = np.array([list((usual | each).values()) for each in factor.outcomes])
        chances = np.array(factor.probabilities)
        return table[rng.choice(len(table), self.count, p=chances / chances.sum())]

    def programs(self) -> list[Program]:
        """The whole core in each scenario, as a minimum."""
        core, found = self.core, []
        shape = np.array([len(core.kinds), len(core.columns)]) + 1
        fixed = {key: core.values[key] for key in sorted(core.values.keys() - self.keys)}
        places = tuple((np.array([*fixed, *self.keys]) % shape).T)
        (low, high), sign, numbers = core.row_ends(), 1 - 2 * core.maximises, [*fixed.values()]
        for row in self.values:
            whole = sparse.csr_array((np.append(numbers, row), places), tuple(shape))
            costs, rhs = sign * whole[[OBJECTIVE]].toarray()[0], whole[:, [RHS]].toarray()[:-1, 0]
            found.append(Program(costs[:-1], -costs[-1], whole[:-1, :-1], rhs + low, rhs + high))
        return found


def with_tailbound(sample: Sample, workers: int | None = None) -> tuple[float, float]:
    """Seconds, and the optimum as a minimum."""
    start = time.perf_counter()
    result = tailbound.solve(
        sample.document, relative_tolerance=TOLERANCE, workers=workers, progress=False
    )
    if result.status != "optimal":
        raise SystemExit(result.message)
    return time.perf_counter() - start, result.objective.value * (1 - 2 * sample.core.maximises)


def with_highs(sample: Sample, limit: float) -> tuple[float, float] | None:
    """The columns are x, each scenario's y, the threshold, and each scenario's excess over it."""
    programs, count = sample.programs(), sample.count
    rows, later = np.array(sample.periods.later_rows), np.array(sample.periods.later_columns)
    own, first = [each.matrix[rows] for each in programs], programs[0]
    costs, offsets = np.array([p.costs for p in programs]), np.array([p.offset for p in programs])
    spent = sparse.block_diag([each[None] for each in costs[:, later]])
    blocks = [
        [first.matrix[~rows][:, ~later], None, None, None],
        [
            sparse.vstack([m[:, ~later] for m in own]),
            sparse.block_diag([m[:, later] for m in own]),
            None,
            None,
        ],
        [costs[:, ~later], spent, -np.ones((count, 1)), -sparse.eye_array(count)],
    ]
    matrix, endless = sparse.block_array(blocks, format="csr"), np.full(count, np.inf)
    low = np.concatenate([first.low[~rows], *(p.low[rows] for p in programs), -endless])
    high = np.concatenate([first.high[~rows], *(p.high[rows] for p in programs), -offsets])
    mean = np.append(costs[:, ~later].mean(axis=0), costs[:, later] / count)
    tail = np.append(1, np.full(count, 1 / (count * (1 - LEVEL))))
    lower, upper = (
        np.concatenate([ends[~later], np.tile(ends[later], count), rest])
        for ends, rest in (
            (sample.lower, [-np.inf] + [0] * count),
            (sample.upper, [np.inf, *endless]),
        )
    )
    highs, goal = highspy.Highs(), np.append((1 - WEIGHT) * mean, WEIGHT * tail)
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("time_limit", limit)
    highs.addCols(len(goal), goal, lower, upper, 0, [], [], [])
    highs.addRows(len(low), low, high, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    start = time.perf_counter()
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    return time.perf_counter() - start, highs.getObjectiveValue() + (1 - WEIGHT) * offsets.mean()


def with_mpi_sppy(sample: Sample, limit: float, python: str) -> tuple[float, float] | None:
    scenarios = [
        (
            p.costs.tolist(),
            float(p.offset),
            p.matrix.tolil().rows.tolist(),
            p.matrix.tolil().data.tolist(),
            p.low.tolist(),
            p.high.tolist(),
        )
        for p in sample.programs()
    ]
    bounds = list(zip(sample.lower.tolist(), sample.upper.tolist(), strict=True))
    given = pickle.dumps((scenarios, bounds, sample.periods.later_columns, WEIGHT, LEVEL))
    command = [python, str(Path(__file__).with_name("recourse_mpi_sppy.py"))]
    try:
        ended = subprocess.run(
            command, input=given, stdout=subprocess.PIPE, timeout=limit, check=True
        )
    except subprocess.TimeoutExpired:
        return None
    seconds, value = ended.stdout.split()[-2:]
    return float(seconds), float(value)


def beside(ours: tuple[float, float], theirs: tuple[float, float] | None, limit: float) -> str:
    if theirs is None:
        return f"over {limit:g} | over {limit / ours[0]:.3g}"
    if not np.isclose(ours[1], theirs[1], rtol=AGREEMENT):
        raise SystemExit(f"The optima differ: {ours[1]} against the peer's {theirs[1]}.")
    return f"{theirs[0]:.3g} | {theirs[0] / ours[0]:.3g}"


def race(problems: dict[str, dict[str, bytes]], args: argparse.Namespace) -> None:
    more = " mpi-sppy | Ratio |" * bool(args.mpi_sppy)
    print(f"| Problem | Scenarios | Tailbound | HiGHS | Ratio |{more}")
    print("|---" * (5 + more.count("|")) + "|")
    for name, files in problems.items():
        sample = Sample(files, None, args.scenarios)
        ours = with_tailbound(sample)
        peers = [with_highs(sample, args.limit)]
        peers += [with_mpi_sppy(sample, args.limit, args.mpi_sppy)] if args.mpi_sppy else []
        cells = " | ".join(beside(ours, theirs, args.limit) for theirs in peers)
        print(f"| `{name}` | {sample.count:,} | {ours[0]:.3g} | {cells} |", flush=True)


def growth(usual: int) -> None:
    print("| Scenarios | Seconds | Milliseconds a scenario |\n|---|---|---|")
    for count in (usual, 4 * usual, 16 * usual, 64 * usual):
        seconds = with_tailbound(Sample(network(), count, usual))[0]
        print(f"| {count:,} | {seconds:.3g} | {1000 * seconds / count:.3g} |", flush=True)


def on_actors(sample: Sample, workers: int) -> tuple[float, float]:
    with serving(workers) as service:
        service.solve(Sample(network(), 300, 300).document)  # loads each actor's compiled code
        seconds, result = service.solve(sample.document, relative_tolerance=TOLERANCE)
    if result["status"] != "optimal":
        raise SystemExit(result["message"])
    return seconds, result["objective"]["value"]


def workers(problems: dict[str, dict[str, bytes]], count: int) -> None:
    print("| Problem | Scenarios | Workers | One | Two | Ratio |\n|---|---|---|---|---|---|")
    for name, files in problems.items():
        sample = Sample(files, count, count)
        for kind, solve in (("Threads", with_tailbound), ("A server's actors", on_actors)):
            (one, first), (two, second) = (solve(sample, each) for each in (1, 2))
            if first != second:
                raise SystemExit("The answer depends on the workers.")
            cells = f"`{name}` | {count:,} | {kind} | {one:.3g} | {two:.3g} | {one / two:.2f}"
            print(f"| {cells} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smps", type=Path, help="a folder with .cor files at any depth")
    parser.add_argument("--only", nargs="+", help="names of problems, of which network is one")
    parser.add_argument("--mpi-sppy", help="the Python of an environment with mpi-sppy and highspy")
    parser.add_argument("--scenarios", type=int, default=300)
    parser.add_argument("--limit", type=float, default=120, help="seconds for each peer")
    parser.add_argument("--parts", nargs="+", default=["race", "growth", "workers"])
    args, problems = parser.parse_args(), {"network": network()}
    problems = problems if "network" in (args.only or problems) else {}
    for path in sorted(args.smps.rglob("*.cor")) if args.smps else ():
        if path.stem in (args.only or [path.stem]):
            paths = (path.with_suffix(each[0]) for each in SUFFIXES.values())
            problems[path.stem] = {each.name: each.read_bytes() for each in paths}
    with_tailbound(Sample(network(), 60, 60))  # loads the solver and its compiled code
    if "race" in args.parts:
        race(problems, args)
    if "growth" in args.parts:
        growth(args.scenarios)
    if "workers" in args.parts:
        workers(problems, 64 * args.scenarios)


if __name__ == "__main__":
    main()
