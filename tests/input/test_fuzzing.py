"""A seeded slice of each fuzzer."""

import random

import pytest

from input.fuzzing import FUZZERS


@pytest.mark.parametrize(
    ("name", "count", "least_accepted"),
    [
        ("forms", 120, 115),
        ("tables", 200, 20),
        ("documents", 1000, 50),
        ("expressions", 400, 40),
        ("problems", 500, 30),
        ("smps", 500, 15),
    ],
)
def test_an_input_is_read_or_refused(name, count, least_accepted):
    fuzzer = FUZZERS[name]
    assert sum(fuzzer(random.Random(seed)) for seed in range(count)) >= least_accepted
