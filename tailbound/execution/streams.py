"""The keys of the random streams."""

from enum import IntEnum


class Stream(IntEnum):
    """The purposes of random numbers, so that no two share any. Planned chains use 0."""

    SCALING = 1
    ROUNDS = 2
    TRAINING = 3
    VALIDATION = 4
    CONSTANTS = 5
    PILOT = 6
    EVALUATION = 7
    GROUPING = 8
