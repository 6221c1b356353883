"""How often the statistical certificate's limits all hold, on problems whose truth is known.

python -m benchmarks.coverage [--seeds 20] [--first 0] [FAMILY ...]
"""

import argparse
import statistics
import sys
from pathlib import Path

from scipy import stats

import tailbound

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from closed_forms import CASES
from rare_events import CHANCES, FAMILIES, reserve

CONFIDENCE = 0.95
ALARM = 0.01  # a family fails if so few successes are this unlikely at the stated confidence


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="runs of each family")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("families", nargs="*", help="by default, all")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    families = {name: [case] for name, case in CASES.items()}
    families |= {name: [reserve(name, chance) for chance in CHANCES] for name in FAMILIES}
    print("| Family | `optimal` | All limits hold | Median samples |\n|---|---|---|---|")
    too_low = False
    for name in arguments.families or families:
        cases = families[name]
        runs = [(cases[seed % len(cases)], seed) for seed in seeds]
        ends = [(case, tailbound.solve(case.document, seed=seed, workers=1)) for case, seed in runs]
        optimal = sum(result.status == "optimal" for _, result in ends)
        covered = sum(case.covered(result) for case, result in ends)
        samples = statistics.median(result.samples for _, result in ends)
        print(f"| {name} | {optimal} | {covered} | {samples:,.0f} |", flush=True)
        too_low |= stats.binom.cdf(covered, len(seeds), CONFIDENCE) < ALARM
    return int(too_low)


if __name__ == "__main__":
    sys.exit(main())
