"""Prometheus metrics."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from tailbound.jobs import State
from tailbound_service.errors import Unavailable
from tailbound_service.folder import free_bytes
from tailbound_service.store import JobStore
from tailbound_service.waiters import Waiters
from tailbound_workers.pool import RayPool

JOB_BUCKETS = (0.05, 0.25, 1, 5, 15, 60, 300, 1800, 3600, 21600)


class Metrics(Collector):
    def __init__(self, store: JobStore, pool: RayPool, folder: Path, waiters: Waiters) -> None:
        self._store, self._pool, self._folder, self._waiters = store, pool, folder, waiters
        self.registry = registry = CollectorRegistry()
        self.endings = Counter(
            "tailbound_jobs_ended", "Jobs ended, by status", ["status"], registry=registry
        )
        self.checkpoints = Counter("tailbound_checkpoints", "Checkpoints saved", registry=registry)
        self.job_seconds = Histogram(
            "tailbound_job_seconds", "Submission to end", buckets=JOB_BUCKETS, registry=registry
        )
        self.queue_seconds = Histogram(
            "tailbound_queue_seconds", "Submission to start", buckets=JOB_BUCKETS, registry=registry
        )
        self.requests = Histogram(
            "tailbound_request_seconds",
            "HTTP requests, including any time that they ask to wait",
            ["method", "route", "code"],
            buckets=(0.005, 0.025, 0.1, 0.5, 2.5, 15),
            registry=registry,
        )
        ProcessCollector(registry=registry)
        registry.register(self)

    def collect(self) -> Iterator[Metric]:
        with suppress(Unavailable):
            counts = self._store.counts()
            jobs = GaugeMetricFamily("tailbound_jobs", "Stored jobs, by state", labels=["state"])
            for state in get_args(State):
                jobs.add_metric([state], counts.get(state, 0))
            yield jobs
        yield GaugeMetricFamily("tailbound_waiting_requests", "With ?wait=", len(self._waiters))
        yield GaugeMetricFamily("tailbound_workers", "Actors ready for work", self._pool.workers)
        yield CounterMetricFamily("tailbound_tasks", "Tasks that actors ran", self._pool.tasks)
        yield CounterMetricFamily("tailbound_workers_lost", "Actors that died", self._pool.losses)
        yield GaugeMetricFamily(
            "tailbound_disk_free_bytes", "Room for the data folder", free_bytes(self._folder)
        )
