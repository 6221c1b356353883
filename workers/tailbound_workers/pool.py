"""A warm pool of actors that jobs share."""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import ray

from tailbound_workers.lease import Lease, NoWorkers
from tailbound_workers.parcels import Values
from tailbound_workers.payloads import PayloadCache
from tailbound_workers.sharing import Account, FairQueue
from tailbound_workers.sizing import Elastic, Fixed, Survey
from tailbound_workers.worker import Guest, Work, Worker

log = logging.getLogger(__name__)
SURVEY_SECONDS = 0.5
SILENCE_SECONDS = 5  # without word from the head, after which the pool is not ready
RETRY_SECONDS = 2
WHOLE_SHARE = 0.9  # of the smallest object store, above which a table is split into shards
SHARDS_SHARE = 0.6  # of a node's memory, that shards may take


class RayPool:
    def __init__(self, sizing: Fixed | Elastic, embedded: bool) -> None:
        self.embedded = embedded
        self.losses = 0
        self.place = 0, 1  # of this server among those that share the cluster, and their number
        self.on_change: Callable[[], None] = lambda: None
        self._sizing = sizing
        self._queue: FairQueue[Work] = FairQueue()
        self._payloads = PayloadCache(shared_disk=embedded)
        self._workers: list[Worker] = []
        self._leases: set[Account] = set()
        self._changed = threading.Condition()
        self._wake = threading.Event()
        self._closed = self._demand = self._resting = False
        self._cores = 0
        self._rooms: dict[str, float] = {}  # for shards, in each actor of a node
        self._failure: str | None = None
        self._used = False  # since the last survey
        self._heard_at = self._retry_at = time.monotonic()
        self._keeper = threading.Thread(target=self._keep, name="pool", daemon=True)
        self._keeper.start()

    @property
    def workers(self) -> int:
        return sum(worker.ready for worker in self._workers)

    @property
    def tasks(self) -> int:
        return self._queue.completed

    @property
    def capacity(self) -> int:
        """The workers that a long job can expect."""
        return max(self._sizing.most(Survey(0, self._cores, place=self.place)), 1)

    @property
    def silence(self) -> float:
        """Seconds since the head last listed this host as a live node."""
        if self.embedded and _embedded_head_has_died():
            return math.inf
        return time.monotonic() - self._heard_at

    def shortage(self) -> str | None:
        """What a new job would wait for, unless it is only that resting actors must wake."""
        if self.silence > SILENCE_SECONDS:
            return "the Ray head, which does not answer"
        if any(worker.answering for worker in self._workers) or (self._resting and self._cores):
            return None
        if self.workers:
            return "a worker: none of them answers"
        if self._failure is not None:
            return f"a worker: the last one could not start ({self._failure})"
        if not self._cores and not self.embedded:
            return "a worker: the Ray cluster has no node with a CPU"
        return "a worker to start"

    def demand(self, waiting: bool) -> None:
        """Say whether jobs are waiting for workers."""
        if waiting and not self._demand:
            self._wake.set()
        self._demand = waiting

    def wait_for_workers(self, timeout: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: self.workers > 0, timeout)

    @contextmanager
    def lease(self) -> Iterator[Lease]:
        """A job's share."""
        lease = Lease(self, self._queue, self._payloads)
        self._leases.add(lease.account)
        try:
            yield lease
        finally:
            self._used = True
            self._leases.discard(lease.account)
            lease.close()

    def lodge(self, number: int, guest: Guest) -> Worker:
        """Give a routine to the actor that has the fewest."""
        with self._changed:
            if not (ready := [worker for worker in self._workers if worker.ready]):
                raise NoWorkers("No worker is ready.")
            worker = min(ready, key=lambda each: (not each.answering, len(each.guests), each.busy))
            worker.guests[number] = guest
        return worker

    def place_shards(self) -> None:
        ready = [worker for worker in self._workers if worker.ready]
        if self._payloads.place_shards({each: self._rooms.get(each.node, 0) for each in ready}):
            self._queue.wake()

    def crowding(self, worker: Worker) -> int:
        """How many more routines this actor has than the one with the fewest."""
        counts = (len(each.guests) for each in self._workers if each.answering)
        return len(worker.guests) - min(counts, default=len(worker.guests))

    def preload(self, table: Values) -> None:
        """Have the actors map a dataset's file before a job needs it."""
        if not self.embedded:
            return
        packed = self._payloads.pack_table(table)
        workers = [worker for worker in self._workers if worker.ready]
        for worker in workers:
            worker.preloads.append(packed)
        self._queue.wake()
        with self._changed:
            self._changed.wait_for(lambda: not any(w.ready and w.preloads for w in workers), 1)
        self._payloads.release_table(table.key)

    def close(self) -> None:
        self._closed = True
        self._wake.set()
        self._keeper.join(5)
        for worker in self._workers:
            worker.retire()
        for worker in self._workers:
            worker.join(5)

    def _announce(self) -> None:
        with self._changed:
            self._changed.notify_all()
        self._wake.set()
        self.on_change()

    def _keep(self) -> None:
        while not self._closed:
            self._wake.clear()
            try:
                if self._survey():
                    self._resize()
                self._payloads.expire()
                self.place_shards()
            except Exception as error:
                log.warning("the cluster does not answer", extra={"reason": str(error)})
            self._wake.wait(SURVEY_SECONDS)

    def _survey(self) -> bool:
        nodes: list[dict[str, Any]] = ray.nodes()  # type: ignore[no-untyped-call]
        alive = {node["NodeID"]: node["Resources"] for node in nodes if node["Alive"]}
        if (here := ray.get_runtime_context().get_node_id()) not in alive:
            return False
        hosts = {node: has for node, has in alive.items() if has.get("CPU")}
        self._rooms = {
            n: SHARDS_SHARE * has.get("memory", 0) / has["CPU"] for n, has in hosts.items()
        }
        stores = [
            has.get("object_store_memory", math.inf) for has in (alive[here], *hosts.values())
        ]
        self._payloads.largest_whole = WHOLE_SHARE * min(stores)
        self._cores = sum(int(resources.get("CPU", 0)) for resources in alive.values())
        self._heard_at = time.monotonic()
        return True

    def _resize(self) -> None:
        now = time.monotonic()
        workers = list(self._survivors(now))
        on_node = Counter(worker.node for worker in workers)  # shrinking should empty whole nodes
        workers.sort(key=lambda worker: (not worker.ready, -on_node[worker.node], worker.node))
        wanted = self._sizing.wanted(self._state(now))
        self._resting = wanted == 0
        while len(workers) > wanted:
            workers.pop().retire()
        self._workers = workers
        while len(workers) < wanted and now >= self._retry_at:
            workers.append(Worker(self._queue, self._payloads, self.embedded, self._announce))

    def _survivors(self, now: float) -> Iterator[Worker]:
        for worker in self._workers:
            if not worker.gone:
                self._failure = None if worker.ready else self._failure
                yield worker
            elif worker.failure is not None:
                self._failure, self._retry_at = worker.failure, now + RETRY_SECONDS
            else:
                self.losses += worker.lost

    def _state(self, now: float) -> Survey:
        has_work, self._used = bool(self._used or self._leases or self._demand), False
        busy = sum(worker.busy for worker in self._workers)
        return Survey(now, self._cores, self.workers, busy, has_work, self.place)


def _embedded_head_has_died() -> bool:
    node: Any = ray._private.worker._global_node
    processes = {} if node is None else node.all_processes
    vital = [*processes.get("gcs_server", ()), *processes.get("raylet", ())]
    return any(each.process.poll() is not None for each in vital)
