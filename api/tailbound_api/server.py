"""`tailbound serve`. Whatever can refuse a start is tried before Ray or the solver is loaded."""

import gc
import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from types import FrameType
from typing import TYPE_CHECKING, NoReturn

import uvicorn

from tailbound.errors import invalid
from tailbound_api.access import is_loopback
from tailbound_api.protocol import Protocol
from tailbound_service.clerks import preload
from tailbound_service.database import Database
from tailbound_service.logs import configure_logging
from tailbound_service.opening import opened
from tailbound_service.settings import Settings
from tailbound_workers.runtime import ray_pool

if TYPE_CHECKING:
    from tailbound_workers.pool import RayPool

log = logging.getLogger(__name__)
LOST_SECONDS = 20  # without word from the Ray head, after which the process starts afresh
STOP_SECONDS = 25
INHERITED = "_TAILBOUND_LISTENER"


def serve(settings: Settings) -> None:
    """Run until SIGTERM or Ctrl-C. Call it on the main thread."""
    _check_access(settings)
    configure_logging(settings.log_level)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        database = stack.enter_context(opened(settings))
        listener = stack.enter_context(_bound(settings.host, settings.port))
        preload("tailbound_api.cli", "tailbound_api.web.outline", "tailbound_service.warm")
        pool = stack.enter_context(
            ray_pool(
                settings.workers, settings.ray_address, settings.idle_seconds, ["tailbound_api.app"]
            )
        )
        _run(settings, listener, database, pool)


def _run(settings: Settings, listener: socket.socket, database: Database, pool: "RayPool") -> None:
    from tailbound_api.app import create_app
    from tailbound_service.service import Service

    with Service(settings, database, pool) as service:
        config = uvicorn.Config(
            create_app(service),
            log_config=None,
            access_log=False,
            server_header=False,
            lifespan="off",
            ws="none",
            http=Protocol,
            timeout_keep_alive=75,
            timeout_graceful_shutdown=5,
        )
        gc.freeze()  # or each full collection would stall every request to walk the libraries
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        log.info("serving", extra={"url": f"http://{host}:{settings.port}"})
        server = _Server(config, pool, service.waiters.close)
        server.run([listener.dup()])
        if server.head_lost:
            _start_afresh(listener, pool.embedded)


class _Server(uvicorn.Server):
    def __init__(
        self, config: uvicorn.Config, pool: "RayPool", release_waiters: Callable[[], None]
    ) -> None:
        super().__init__(config)
        self.head_lost = False
        self._pool, self._release_waiters = pool, release_waiters

    async def on_tick(self, counter: int) -> bool:
        """True ends the serving, once the requests in hand are answered."""
        if await super().on_tick(counter):
            return True
        self.head_lost = self._pool.silence > LOST_SECONDS
        if self.head_lost:
            log.error("the Ray head is lost; jobs resume after a restart")
        return self.head_lost

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        log.info("stopping")
        self._release_waiters()
        await super().shutdown(sockets)


def _check_access(settings: Settings) -> None:
    if settings.token is None:
        if not is_loopback(settings.host):
            raise invalid(
                "--host",
                f"Others could reach {settings.host}, so set TAILBOUND_TOKEN to a long secret, "
                "such as the output of `openssl rand -hex 32`.",
            )
        return
    token = settings.token.get_secret_value()
    if not (token.isascii() and token.isprintable() and token == token.strip()):
        raise invalid("TAILBOUND_TOKEN", "Use printable ASCII, with no space at either end.")


def _bound(host: str, port: int) -> socket.socket:
    if descriptor := os.environ.pop(INHERITED, None):
        return socket.socket(fileno=int(descriptor))
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((host, port))
        listener.listen(2048)  # early requests wait for the start, and a rival is refused at once
    except (OSError, TypeError) as error:
        listener.close()
        reason = getattr(error, "strerror", error)
        raise invalid("--port", f"Cannot listen on {host}, port {port}: {reason}.") from None
    return listener


def _interrupt(number: int, _: FrameType | None) -> None:
    """Stop in order. All that matters is on the disk, so a stop that hangs may be cut short."""
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, signal.SIG_DFL)
    deadline = threading.Timer(STOP_SECONDS, os._exit, [1])
    deadline.daemon = True
    deadline.start()
    raise KeyboardInterrupt


def _start_afresh(listener: socket.socket, embedded: bool) -> NoReturn:
    """Ray cannot be joined twice by one process, so losing its head takes a new process.

    With an embedded Ray the server replaces itself and keeps its socket, so that clients see only
    a delay. In a cluster the host's own node is lost too: its restart policy brings both back.
    """
    if not embedded:
        os._exit(1)
    listener.set_inheritable(True)
    environment = os.environ | {INHERITED: str(listener.fileno())}
    os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], environment)
