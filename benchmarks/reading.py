"""Time the table reader beside Polars and NumPy, on the same files.

python benchmarks/reading.py [--rows 1000000] [--columns 100]
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl

from tailbound.tables.read import read_table
from tailbound.tables.store import import_table


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def compare(name: str, ours: Callable[[], object], peer: Callable[[], object]) -> None:
    theirs, mine = seconds(peer), seconds(ours)
    print(f"{name:<32}{mine:>10.2f}{theirs:>10.2f}{mine / theirs:>8.2f}", flush=True)


def compare_text(name: str, path: Path, **dialect: object) -> None:
    def peer() -> object:
        frame = pl.read_csv(path, **dialect)
        if name == "CSV in percent":
            frame = frame.select(pl.all().str.strip_suffix("%").cast(pl.Float64) / 100)
        return frame.to_numpy(order="c")

    compare(name, lambda: read_table(path), peer)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--columns", type=int, default=100)
    size = parser.parse_args()
    values = np.random.default_rng(0).normal(0, 0.02, (size.rows, size.columns)).round(8)
    frame = pl.DataFrame(values)
    print(f"{'To a C-ordered matrix':<32}{'ours, s':>10}{'peer, s':>10}{'ratio':>8}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        frame.write_csv(path)
        compare_text("CSV", path)
        frame.write_csv(path, separator=";", decimal_comma=True)
        compare_text("CSV with decimal commas", path, separator=";", decimal_comma=True)
        frame.select((pl.all() * 100).round(6).cast(pl.String) + "%").write_csv(path)
        compare_text("CSV in percent", path)
        frame.write_parquet(path)
        compare(
            "Parquet", lambda: read_table(path), lambda: pl.read_parquet(path).to_numpy(order="c")
        )
        np.save(array := path.with_suffix(".npy"), values)
        compare(
            ".npy, stored as a dataset",
            lambda: import_table(array, path.with_name("stored")),
            lambda: np.load(array),
        )


if __name__ == "__main__":
    main()
