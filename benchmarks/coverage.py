"""How often the statistical certificate's limits all hold, on problems with closed forms.

python -m benchmarks.coverage [--seeds 200]
"""

import argparse
import statistics
import sys
from pathlib import Path

from scipy import stats

import tailbound

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from closed_forms import CASES

CONFIDENCE = 0.95


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    seeds = parser.parse_args().seeds
    print("| Problem | Optimal | All limits hold | Median samples |\n|---|---|---|---|")
    too_low = False
    for name, case in CASES.items():
        results = [tailbound.solve(case.document, seed=seed) for seed in range(seeds)]
        optimal = sum(result.status == "optimal" for result in results)
        covered = sum(case.covered(result) for result in results)
        samples = statistics.median(result.samples for result in results)
        print(f"| {name} | {optimal} | {covered} of {seeds} | {samples:,.0f} |", flush=True)
        too_low |= stats.binom.cdf(covered, seeds, CONFIDENCE) < 0.01
    return int(too_low)


if __name__ == "__main__":
    sys.exit(main())
