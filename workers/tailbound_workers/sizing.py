"""How many actors a pool should have."""

from dataclasses import dataclass

GROW_SECONDS = 5


@dataclass(frozen=True)
class Fixed:
    """An embedded Ray keeps all its actors warm."""

    workers: int

    def wanted(self, cores: int, busy: float | None, idle: float) -> int:
        return self.workers


@dataclass(frozen=True)
class Elastic:
    """One actor for each core of a cluster, up to `most`, and none after a long rest.

    Work that lasts asks for `most` actors even if they do not fit: an autoscaler adds nodes for
    actors that wait, and removes nodes that have none.
    """

    most: int | None
    idle_seconds: float

    def wanted(self, cores: int, busy: float | None, idle: float) -> int:
        """`busy` is how long there has been work, or None; `idle` how long there has been none."""
        if busy is None and idle >= self.idle_seconds:
            return 0
        if busy is not None and busy >= GROW_SECONDS and self.most is not None:
            return self.most
        fitting = min(cores, self.most or cores)
        return fitting if busy is None else max(fitting, 1)
