"""Compare the adaptive method with CVXPY on random problems, and count the endings.

python -m benchmarks.random_check [--count 1000] [--first 0] [--kind KIND]

The kinds are plain, wide, hostile, matrix, finite, forms, risk, ratio and recourse.
"""

import argparse
import sys
from collections import Counter
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import random_models
import tailbound
from random_problems import KINDS, RandomProblem
from random_recourse import RandomRecourse
from random_risks import RandomRatio, RandomRisks

MAKERS = (
    {kind: partial(RandomProblem, kind=kind) for kind in KINDS}
    | {kind: partial(random_models.RandomModel, kind=kind) for kind in random_models.KINDS}
    | {"risk": RandomRisks, "ratio": RandomRatio, "recourse": RandomRecourse}
)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--kind", choices=MAKERS, default="plain")
    args = parser.parse_args()
    counts: Counter[tuple[str, str]] = Counter()
    faulty = 0
    for seed in range(args.first, args.first + args.count):
        case = MAKERS[args.kind](seed)
        status, optimum = case.reference()
        try:
            result = tailbound.solve(case.document(), workers=1, time_limit=20)
        except Exception as error:
            faulty += not isinstance(error, tailbound.TailboundError)
            counts[type(error).__name__, status] += 1
            print(f"seed {seed}: {error}", flush=True)
            continue
        faults = case.faults(result, status, optimum)
        counts[result.status, status] += 1
        faulty += bool(faults)
        if faults or result.status != status:
            print(f"seed {seed}: {result.status}; CVXPY {status} {optimum}", *faults, flush=True)
    print("| Tailbound | CVXPY | Problems |\n|---|---|---|")
    for (ours, theirs), count in counts.most_common():
        print(f"| {ours} | {theirs} | {count} |")
    print(f"Problems with a false claim or a crash: {faulty}")
    return int(faulty > 0)


if __name__ == "__main__":
    sys.exit(main())
