"""Which actor keeps which shard."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping
from typing import TypeVar

K = TypeVar("K", bound=Hashable)


def place(
    sizes: Mapping[str, int], rooms: Mapping[K, float], before: Mapping[str, K]
) -> dict[str, K]:
    """Each actor gets an equal number of shards, as far as its room in bytes allows.

    A shard stays where it is if it can. One that fits nowhere has no keeper, and is read anew.
    """
    most = math.ceil(len(sizes) / max(len(rooms), 1))
    left, counts, keepers = dict(rooms), Counter[K](), dict[str, K]()

    def give(shard: str, actors: list[K]) -> None:
        able = [each for each in actors if counts[each] < most and sizes[shard] <= left[each]]
        if able:
            keepers[shard] = actor = min(able, key=counts.__getitem__)
            counts[actor] += 1
            left[actor] -= sizes[shard]

    for shard in sizes:
        if shard in before and before[shard] in rooms:
            give(shard, [before[shard]])
    for shard in sizes:
        if shard not in keepers:
            give(shard, list(rooms))
    return keepers
