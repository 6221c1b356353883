"""Past a limit, the refusal comes within a cap on memory and processor time."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import polars as pl
import pytest

from input.oversized import CASES, allocated_by_import, cap_memory, growth_by_reading, refusal_of
from input.reading import read
from tailbound.limits import Limits
from tailbound.problem.build import build_problem
from tailbound.problem.document import parse_spec


@pytest.fixture(scope="module")
def capped():
    with pytest.MonkeyPatch.context() as patch:
        for threads in ("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS"):  # their stacks count too
            patch.setenv(threads, "2")
        with ProcessPoolExecutor(1, get_context("spawn"), initializer=cap_memory) as pool:
            yield pool


@pytest.mark.parametrize("case", CASES)
def test_an_oversized_input_is_refused(capped, case):
    message = capped.submit(refusal_of, case).result()
    assert CASES[case][1] in message and len(message) < 5000


@pytest.mark.parametrize(
    ("shape", "dtype", "order"),
    [((10**5, 100), "f8", "C"), ((10**5, 100), "f4", "F"), (10**7, "f8", "C")],
)
def test_a_large_array_is_stored_without_a_copy_in_memory(shape, dtype, order):
    array = np.ones(shape, dtype, order)
    assert allocated_by_import(array) < 8 * array.size / 4


def test_a_parquet_table_is_read_in_slices(capped, tmp_path):
    rows, width = 10**6, 50
    columns = {f"c{at}": pl.int_range(rows) % 7 + 0.5 for at in range(width)}
    pl.select(**columns).write_parquet(path := tmp_path / "table.parquet")
    growth, report = capped.submit(growth_by_reading, path).result()
    assert (report.rows, len(report.columns)) == (rows, width)
    assert growth < 1.6 * 8 * rows * width


def test_a_column_of_lists_is_never_unpacked(capped, tmp_path):
    lists = pl.zeros(2 * 10**7, pl.Int8, eager=True).reshape((1000, -1)).arr.to_list()
    pl.DataFrame({"extra": lists, "value": 0.5}).write_parquet(path := tmp_path / "table.parquet")
    growth, report = capped.submit(growth_by_reading, path).result()
    assert (report.columns, report.left_out) == (["value"], {"extra": "labels"})
    assert growth < 10**7


def test_data_earns_room_for_what_is_made_of_it():
    matrix = np.ones((300, 300))
    spec = parse_spec({"variables": {"x": {"size": 300}}, "minimize": "sum((2 * A).T @ x)"})
    build_problem(spec, arrays={"A": matrix}, limits=Limits(working_bytes=1))
    assert read("note,a\n" + ("x" * 999 + ",1.5\n") * 99, Limits(working_bytes=1)).columns == ("a",)
