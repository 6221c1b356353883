"""Run one fuzzer for a time, and list its faults by the place that raised them."""

import faulthandler
import random
import sys
import time
import traceback
from itertools import count

from input.fuzzing import FUZZERS


def run(fuzzer, seconds, first_seed):
    started, accepted, faults = time.monotonic(), 0, {}
    for seed in count(first_seed):
        faulthandler.dump_traceback_later(60, exit=True)
        print(f"\rseed {seed}", end="", file=sys.stderr)
        try:
            accepted += fuzzer(random.Random(seed))
        except BaseException as error:  # a panic in Rust is no Exception
            place = traceback.extract_tb(error.__traceback__)[-1]
            faults.setdefault(f"{place.filename}:{place.lineno}", []).append(
                (seed, repr(error)[:400])
            )
        if time.monotonic() - started > seconds:
            break
    print(f"\n{seed - first_seed + 1} inputs, {accepted} accepted")
    for place, found in faults.items():
        print(f"{len(found)} at {place}", *found[:4], sep="\n    ")
    return bool(faults)


if __name__ == "__main__":
    name, seconds, *first = sys.argv[1:]
    sys.exit(run(FUZZERS[name], float(seconds), int(first[0]) if first else 0))
