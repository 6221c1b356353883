"""Requests that wait for a job or a sweep to end, without holding a thread."""

import asyncio
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

Waiter = tuple[asyncio.AbstractEventLoop, asyncio.Event]


class Waiters:
    def __init__(self) -> None:
        self.closed = False
        self._lock = threading.Lock()
        self._waiting: dict[str, set[Waiter]] = {}

    @contextmanager
    def watching(self, name: str) -> Iterator[asyncio.Event]:
        waiter = asyncio.get_running_loop(), asyncio.Event()
        with self._lock:
            self._waiting.setdefault(name, set()).add(waiter)
        try:
            yield waiter[1]
        finally:
            with self._lock:
                self._waiting[name].remove(waiter)
                if not self._waiting[name]:
                    del self._waiting[name]

    def __len__(self) -> int:
        with self._lock:
            return sum(map(len, self._waiting.values()))

    def notify(self, name: str | None) -> None:
        """From any thread. None wakes them all."""
        with self._lock:
            names = self._waiting if name is None else [name]
            waiters = [waiter for each in names for waiter in self._waiting.get(each, ())]
        for loop, event in waiters:
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(event.set)

    def close(self) -> None:
        self.closed = True
        self.notify(None)
