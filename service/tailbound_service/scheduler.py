"""Which jobs run on this server. Each has a thread that listens to its driver on an actor."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import partial

from tailbound.jobs import Job
from tailbound_service.run import UNWRITABLE, Parts, Ready, Run, lack

log = logging.getLogger(__name__)
TICK_SECONDS = 1  # events wake the scheduler; the tick retries, and sees other servers' jobs
TURN_SECONDS = 3  # after which a running job gives way to one that has never started
SUSPECT_ATTEMPTS = 3  # crashes without progress, after which a job is tried alone
STOP_SECONDS = 10
LEAST_SLOTS, SLOTS_PER_WORKER = 8, 2  # of running jobs, by default
KEPT_BYTES = 2**28  # of problems that stay built while their jobs are queued


class Scheduler:
    def __init__(
        self,
        parts: Parts,
        slots: int | None,
        ended: Callable[[Job], None],
        server: str,
        shared: bool,
    ) -> None:
        self.runs: dict[str, Run] = {}
        self._parts, self._given_slots, self._ended = parts, slots, ended
        self._server, self._shared = server, shared
        self._lock = threading.Condition()
        self._wake = threading.Event()
        self._built: dict[str, Ready] = {}
        self._newcomers = 0  # slots wanted by jobs that have never started, or must run alone
        self._backlog = True  # whether any job was left waiting
        self._yielding: set[str] = set()
        self._lacking: str | None = None
        self._thread = threading.Thread(target=self._loop, name="scheduler", daemon=True)

    @property
    def _slots(self) -> int:
        return self._given_slots or max(LEAST_SLOTS, SLOTS_PER_WORKER * self._parts.pool.workers)

    def start(self) -> None:
        self._parts.pool.on_change = self._wake.set
        self._thread.start()

    def stop(self) -> None:
        self._parts.stopping.set()
        self._wake.set()
        self._thread.join(STOP_SECONDS)
        with self._lock:
            self._lock.wait_for(lambda: not self.runs, STOP_SECONDS)

    def wake(self) -> None:
        self._wake.set()

    def submitted(self, job: str, ready: Ready | None) -> None:
        """With room and nobody waiting, the job starts at once, without a look at the queue."""
        if ready is not None:
            self._built[job] = ready
        with self._lock:
            if not self._backlog and not self._parts.stopping.is_set() and self._has_room(0, False):
                with suppress(*UNWRITABLE):
                    self._start(job, cancelling=False)
            if job not in self.runs:
                self._backlog = True
                self._wake.set()

    def cancel(self, ids: Sequence[str]) -> None:
        store = self._parts.store
        with self._lock:
            ended = store.urgently(lambda: store.cancel(ids, self._parts.checkpoints.exists))
            for job in self.runs.keys() & ids:
                self.runs[job].cancelling = True
        for each in ended:
            self._parts.metrics.endings.labels("cancelled").inc()
            self._ended(each)
        self._wake.set()

    def obstacle(self, job: Job) -> str | None:
        """What an unended job is waiting for."""
        pool = self._parts.pool
        if job.waiting_for is not None:
            return job.waiting_for
        if job.state == "running" and job.id not in self.runs:  # on another server
            return None
        if shortage := pool.shortage() or (None if pool.workers else "a worker to start"):
            return shortage
        if job.state == "running":
            return None
        if self._lacking is not None:
            return f"{self._lacking}: its start cannot be recorded"
        return "its turn" if job.sweep is None else "its turn in the sweep"

    def _loop(self) -> None:
        while not self._parts.stopping.is_set():
            self._wake.clear()
            try:
                with self._lock:
                    self._dispatch()
                self._lacking = None
            except UNWRITABLE as error:
                self._lacking = lack(error)
            except Exception:
                log.exception("jobs could not be started")
            self._wake.wait(TICK_SECONDS)

    def _dispatch(self) -> None:
        if self._shared:
            self._reconcile()
        built = list(self._built)
        waiting = [row for row in self._parts.store.startable() if row["id"] not in self.runs]
        self._parts.pool.demand(bool(waiting))
        suspects = [row for row in waiting if row["attempts"] >= SUSPECT_ATTEMPTS]
        self._newcomers = len(self.runs) if suspects else 0
        for row in suspects + [row for row in waiting if row["attempts"] < SUSPECT_ATTEMPTS]:
            if row["cancelling"] or self._has_room(row["attempts"], bool(suspects)):
                self._start(row["id"], row["cancelling"])
            elif row["started_at"] is None and len(self.runs) >= self._slots:
                self._newcomers += 1
        self._backlog = any(row["id"] not in self.runs for row in waiting)
        self._trim(built, {row["id"] for row in waiting})

    def _reconcile(self) -> None:
        """Other servers cancel our jobs and take them over, and a commit may go unanswered."""
        held = {row["id"]: row for row in self._parts.store.held_by(self._server)}
        for job, run in self.runs.items():
            if job in held and held[job]["fence"] == run.fence:
                run.cancelling |= held[job]["cancelling"]
            else:
                run.superseded = True
        for job in held.keys() - self.runs.keys():
            self._parts.store.release(job, held[job]["fence"])

    def _trim(self, jobs: list[str], waiting: Collection[str]) -> None:
        room = KEPT_BYTES
        for job in filter(self._built.__contains__, jobs):
            size = self._built[job][0].size
            if job in waiting and size <= room:
                room -= size
            else:
                del self._built[job]

    def _has_room(self, attempts: int, suspects: bool) -> bool:
        """A job that may be crashing its host runs alone, so that no other shares the blame."""
        if not self._parts.pool.workers:
            return False
        if attempts >= SUSPECT_ATTEMPTS:
            return not self.runs
        on_trial = any(run.attempts > SUSPECT_ATTEMPTS for run in self.runs.values())
        return len(self.runs) < self._slots and not suspects and not on_trial

    def _start(self, job: str, cancelling: bool) -> None:
        store = self._parts.store
        claim = partial(store.start, job, self._server)
        if (row := store.urgently(claim) if cancelling else claim()) is not None:
            run = self.runs[job] = Run(self._parts, row, self._must_yield)
            ready = self._built.pop(job, None)
            ready = ready if ready and row["fence"] == 1 and ready[0].intact else None
            threading.Thread(target=self._drive, args=(run, ready), name=job, daemon=True).start()

    def _drive(self, run: Run, ready: Ready | None) -> None:
        try:
            run.execute(ready)
        finally:
            with self._lock:
                del self.runs[run.job.id]
                self._yielding.discard(run.job.id)
                self._newcomers = max(self._newcomers - 1, 0)
                self._lock.notify_all()
            self._ended(run.job)
            if self._backlog or not run.ended or run.job.sweep is not None:
                self._wake.set()

    def _must_yield(self, run: Run) -> bool:
        with self._lock:
            had_its_turn = time.monotonic() - run.started > TURN_SECONDS and not run.cancelling
            moves = run.crowded and not self._yielding  # one at a time, or all would go
            if had_its_turn and (moves or self._newcomers > len(self._yielding)):
                self._yielding.add(run.job.id)
            return run.job.id in self._yielding
