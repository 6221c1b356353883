"""How many actors a pool should have."""

import math
from collections import deque
from dataclasses import dataclass

LOAD_SECONDS = 5  # over which the load is averaged
HEADROOM = 2  # actors for each one that is busy
SATURATED = 0.75  # the share of its actors that a pool keeps busy when it could use more


@dataclass(frozen=True)
class Survey:
    now: float
    cores: int  # of the cluster
    ready: int = 0  # actors
    busy: int = 0
    has_work: bool = False
    place: tuple[int, int] = (0, 1)  # this server's, and how many share the cluster

    def part_of(self, count: int) -> int:
        place, servers = self.place
        return count // servers + (place < count % servers)


@dataclass(frozen=True)
class Fixed:
    """An embedded Ray keeps all its actors warm."""

    workers: int

    def most(self, survey: Survey) -> int:
        return self.workers

    def wanted(self, survey: Survey) -> int:
        return self.workers


class Elastic:
    """Without a `limit`, one actor for each core of the cluster. None after `idle_seconds`.

    With a limit, HEADROOM times the highest load of the last `idle_seconds`. So a saturated pool
    doubles, with actors that do not fit: an autoscaler adds nodes for those, and removes nodes
    that have none. A pool that wakes or is saturated also takes the cores that are there already.
    """

    def __init__(self, limit: int | None, idle_seconds: float) -> None:
        self._limit, self._idle_seconds = limit, idle_seconds
        self._needs: deque[tuple[float, int]] = deque()  # when, and how many actors
        self._since = self._surveyed_at = self._used_at = math.nan
        self._busy_seconds = 0.0
        self._resting = True

    def most(self, survey: Survey) -> int:
        return survey.part_of(self._limit or survey.cores)

    def wanted(self, survey: Survey) -> int:
        now = survey.now
        if survey.has_work or math.isnan(self._used_at):
            self._used_at = now
        if now - self._used_at >= self._idle_seconds:
            self._resting = True
            return 0
        most = self.most(survey)
        fitting = min(survey.part_of(survey.cores), most)
        need = fitting if self._limit is None else min(self._need(survey, fitting), most)
        wakes_cluster = survey.has_work and not survey.cores  # by an actor that waits for a node
        return max(need, wakes_cluster, min(fitting, 1))

    def _need(self, survey: Survey, fitting: int) -> int:
        now, needs = survey.now, self._needs
        if self._resting:
            needs.clear()
            needs.append((now, fitting))
            self._resting, self._since, self._surveyed_at, self._busy_seconds = False, now, now, 0
        self._busy_seconds += survey.busy * (now - self._surveyed_at)
        self._surveyed_at = now
        if now - self._since >= LOAD_SECONDS:
            load = self._busy_seconds / (now - self._since)
            saturated = load >= SATURATED * survey.ready
            needs.append((now, max(math.ceil(HEADROOM * load - 1e-9), fitting * saturated)))
            self._since, self._busy_seconds = now, 0
        while len(needs) > 1 and now - needs[0][0] > self._idle_seconds:
            needs.popleft()
        return max(need for _, need in needs)
