"""Ray: start or join a cluster, the actor, the pool."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from tailbound.errors import SolveFailed
from tailbound_workers.runtime import ray_pool

if TYPE_CHECKING:
    from tailbound.execution.pool import Pool

__all__ = ["embedded_pool"]
START_SECONDS = 120


@contextmanager
def embedded_pool(workers: int | None = None) -> Iterator["Pool"]:
    """A pool on a private Ray that ends with the block. Enter it on the main thread."""
    with ray_pool(workers) as pool, pool.lease() as lease:
        if not pool.wait_for_workers(START_SECONDS):
            raise SolveFailed(f"The run is still waiting for {pool.shortage()}.")
        yield lease
