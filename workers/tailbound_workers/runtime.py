"""Start a private Ray on loopback, or join a cluster.

Left to its defaults, Ray listens on every interface, asks cloud metadata addresses and reports
its use. It reads some of the settings that stop this on import, so it is imported late.
"""

import logging
import os
import secrets
import signal
import site
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tailbound.errors import TailboundError, invalid
from tailbound_workers import reaper

if TYPE_CHECKING:
    from tailbound_workers.pool import RayPool

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1",
}
EMBEDDED = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name: loopback only, on every system
    "RAY_AUTH_MODE": "token",
    "SPT_NOENV": "1",  # a process's title must not overwrite the HOME that the reaper knows it by
    "RAY_worker_niceness": "3",  # behind the server, yet not starved by other programs
}
BOOTSTRAP = "ray_bootstrap_config.yaml"  # a head that finds it in HOME asks for no metadata
RAYLET_SOCKET = "session_latest/sockets/plasma_store"  # the first that it opens
LOOK_SECONDS = 0.02


class ClusterUnreachable(TailboundError):
    """The cluster at --ray-address cannot be joined."""


@contextmanager
def ray_pool(
    workers: int | None = None,
    address: str | None = None,
    idle_seconds: float = 300,
    meanwhile: Sequence[str] = (),
) -> Iterator["RayPool"]:
    """Enter on the main thread: an embedded Ray dies with the thread that started it. Most of its
    start is waiting, in which the modules in `meanwhile` are loaded. They see its private HOME."""
    os.environ.update(QUIET)
    cores = workers or _cores()
    with _embedded(cores, meanwhile) if address is None else _joined(address):
        from tailbound_workers.pool import RayPool
        from tailbound_workers.sizing import Elastic, Fixed

        sizing = Fixed(cores) if address is None else Elastic(workers, idle_seconds)
        pool = RayPool(sizing, embedded=address is None)
        try:
            yield pool
        finally:
            pool.close()


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def _embedded(cores: int, meanwhile: Sequence[str]) -> Iterator[None]:
    os.environ.update(EMBEDDED, RAY_AUTH_TOKEN=secrets.token_hex(32))
    import ray
    from ray._private import ray_constants

    ray_constants.ENABLE_RAY_CLUSTER = False  # in case the caller had imported Ray already
    with _private_folder() as folder:
        home = environment({"HOME": str(folder), "PYTHONUSERBASE": site.getuserbase()})
        try:
            with _loading(meanwhile, folder), home:
                _connect(
                    address="local",
                    num_cpus=cores,
                    num_gpus=0,
                    resources={"TPU": 0},
                    include_dashboard=False,
                    _temp_dir=str(folder),
                )
            yield
        finally:
            ray.shutdown(wait_for_processes=True)


@contextmanager
def _loading(modules: Sequence[str], folder: Path) -> Iterator[None]:
    """Once Ray has forked its last process, the raylet, it sleeps for a second before it looks for
    it. A thread that imported any sooner would hold up the forks, and might hold a lock at one."""
    ended = threading.Event()

    def load() -> None:
        while not (folder / RAYLET_SOCKET).exists():
            if ended.wait(LOOK_SECONDS):
                return
        with suppress(Exception):  # it is raised again where the module is needed
            for module in modules:
                import_module(module)

    thread = threading.Thread(target=load, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
    thread.join()


@contextmanager
def _joined(address: str) -> Iterator[None]:
    if "://" in address or address == "local":
        raise invalid("--ray-address", "Give the head's HOST:PORT, such as head:6379.")
    import ray

    try:
        _connect(address=address)
    except (ConnectionError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
        raise ClusterUnreachable(
            f"The Ray cluster at {address} cannot be joined: {error}\nThis host must be one of its "
            f"nodes (ray start --address={address} --num-cpus=0) and have its RAY_AUTH_TOKEN."
        ) from error
    try:
        yield
    finally:
        ray.shutdown()


def _connect(**arguments: Any) -> None:
    import ray

    handler = signal.getsignal(signal.SIGTERM)
    try:
        ray.init(log_to_driver=False, logging_level=logging.ERROR, **arguments)
    finally:
        signal.signal(signal.SIGTERM, handler)  # ray.init puts its own in place


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _private_folder() -> Iterator[Path]:
    """For Ray's sockets and logs. The reaper removes it, with any process that Ray leaves."""
    parent = tempfile.gettempdir()
    if len(parent) > 20:  # a Unix socket's path must fit in about 100 bytes
        parent = "/tmp"
    folder = tempfile.mkdtemp(prefix="tailbound-", dir=parent)
    command = [sys.executable, "-I", "-S", reaper.__file__, folder]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True):
        Path(folder, BOOTSTRAP).write_text("{}")
        yield Path(folder)
