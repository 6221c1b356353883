"""Past a limit, the refusal comes within a cap on memory and processor time."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

from input.oversized import CASES, allocated_by_import, cap_memory, refusal_of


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
