"""Which jobs run. Each has a thread that drives it, and all share the pool of actors."""

import logging
import threading
import time
from collections.abc import Callable, Sequence

from sqlalchemy import RowMapping

from tailbound.jobs import Job
from tailbound.problem.model import Problem
from tailbound_service.run import UNWRITABLE, Parts, Run

log = logging.getLogger(__name__)
TICK_SECONDS = 1  # events wake the scheduler; the tick only retries what could not be done
TURN_SECONDS = 3  # after which a running job gives way to one that has never started
SUSPECT_ATTEMPTS = 3  # crashes without progress, after which a job is tried alone
STOP_SECONDS = 10


class Scheduler:
    def __init__(self, parts: Parts, slots: int, ended: Callable[[Job], None]) -> None:
        self.runs: dict[str, Run] = {}
        self._parts, self._slots, self._ended = parts, slots, ended
        self._lock = threading.Condition()
        self._wake = threading.Event()
        self._built: dict[str, Problem] = {}
        self._newcomers = 0  # slots wanted by jobs that have never started, or must run alone
        self._yielding: set[str] = set()
        self._unwritable = False
        self._thread = threading.Thread(target=self._loop, name="scheduler", daemon=True)

    def start(self) -> None:
        self._parts.pool.on_change = self._wake.set
        self._thread.start()

    def stop(self) -> None:
        self._parts.stopping.set()
        self._wake.set()
        self._thread.join(STOP_SECONDS)
        with self._lock:
            self._lock.wait_for(lambda: not self.runs, STOP_SECONDS)

    def submitted(self, job: str, problem: Problem | None) -> None:
        if problem is not None:
            self._built[job] = problem
        self._wake.set()

    def cancel(self, ids: Sequence[str]) -> None:
        """A job with a point to keep must run once more; any other ends here."""
        store = self._parts.store
        with self._lock:
            begun = [job for job in ids if job in self.runs or self._parts.checkpoints.exists(job)]
            rest = list(set(ids).difference(begun))
            if rest:
                store.cancel_unstarted(rest)
                self._parts.metrics.endings.labels("cancelled").inc(len(rest))
            for job in begun:
                store.mark_cancelling(job)
                if job in self.runs:
                    self.runs[job].cancelling = True
        for job in rest:
            self._ended(store.get(job))
        self._wake.set()

    def obstacle(self, job: Job) -> str | None:
        """What an unended job is waiting for."""
        pool = self._parts.pool
        if job.waiting_for is not None:
            return job.waiting_for
        if shortage := pool.shortage() or (None if pool.workers else "a worker to start"):
            return shortage
        if job.state == "running":
            return None
        if self._unwritable:
            return "disk space: its start cannot be recorded"
        return "its turn" if job.sweep is None else "its turn in the sweep"

    def _loop(self) -> None:
        while not self._parts.stopping.is_set():
            self._wake.clear()
            try:
                with self._lock:
                    self._dispatch()
                self._unwritable = False
            except UNWRITABLE:
                self._unwritable = True
            except Exception:
                log.exception("jobs could not be started")
            self._wake.wait(TICK_SECONDS)

    def _dispatch(self) -> None:
        built = {job: self._built.pop(job) for job in list(self._built)}
        waiting = [row for row in self._parts.store.startable() if row["id"] not in self.runs]
        self._parts.pool.demand(bool(waiting))
        suspects = [row for row in waiting if row["attempts"] >= SUSPECT_ATTEMPTS]
        self._newcomers = len(self.runs) if suspects else 0
        for row in suspects + [row for row in waiting if row["attempts"] < SUSPECT_ATTEMPTS]:
            if row["cancelling"] or self._has_room(row, bool(suspects)):
                self._start(row["id"], built.get(row["id"]))
            elif row["started_at"] is None and len(self.runs) >= self._slots:
                self._newcomers += 1

    def _has_room(self, row: RowMapping, suspects: bool) -> bool:
        """A job that may be crashing the server runs alone, so that no other shares the blame."""
        if not self._parts.pool.workers:
            return False
        if row["attempts"] >= SUSPECT_ATTEMPTS:
            return not self.runs
        on_trial = any(run.attempts > SUSPECT_ATTEMPTS for run in self.runs.values())
        return len(self.runs) < self._slots and not suspects and not on_trial

    def _start(self, job: str, problem: Problem | None) -> None:
        run = self.runs[job] = Run(self._parts, self._parts.store.start(job), self._must_yield)
        threading.Thread(target=self._drive, args=(run, problem), name=job, daemon=True).start()

    def _drive(self, run: Run, problem: Problem | None) -> None:
        try:
            run.execute(problem)
        finally:
            with self._lock:
                del self.runs[run.job.id]
                self._yielding.discard(run.job.id)
                self._newcomers = max(self._newcomers - 1, 0)
                self._lock.notify_all()
            self._ended(run.job)
            self._wake.set()

    def _must_yield(self, run: Run) -> bool:
        with self._lock:
            had_its_turn = time.monotonic() - run.started > TURN_SECONDS and not run.cancelling
            if had_its_turn and self._newcomers > len(self._yielding):
                self._yielding.add(run.job.id)
            return run.job.id in self._yielding
