"""The servers that share a database. Each holds its jobs for as long as it renews its lease."""

import logging
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

from sqlalchemy import Float, cast, delete, extract, func, select
from sqlalchemy.dialects.postgresql import insert

from tailbound_service.database import Database, new_id
from tailbound_service.errors import DiskFull, Unavailable
from tailbound_service.schema import servers

if TYPE_CHECKING:
    from tailbound_service.store import JobStore

log = logging.getLogger(__name__)
LEASE_SECONDS = 12
RENEW_SECONDS = 2
NOW = cast(extract("epoch", func.clock_timestamp()), Float)  # the database's: servers may disagree
IS_LIVE = servers.c.expires_at > NOW


class Members:
    """With SQLite the folder's lock is the lease, and this server is the only member."""

    def __init__(self, database: Database, store: "JobStore") -> None:
        self.me = new_id()
        self.connected = True
        self._database, self._store = database, store

    def live(self) -> list[str]:
        if not self._database.shared:
            return [self.me]
        rows = self._database.rows(select(servers.c.id).where(IS_LIVE).order_by(servers.c.id))
        return [row["id"] for row in rows]

    def join(self) -> None:
        if self._database.shared:
            self._renew()
        self._database.urgently(self._take_over)

    def leave(self) -> None:
        if self._database.shared:
            self._database.rows(delete(servers).where(servers.c.id == self.me).returning(servers))

    def keep(self, changed: Callable[[list[str]], None], stopping: threading.Event) -> None:
        """Renew the lease, and free the jobs of those who do not. `changed` hears who is left."""
        known = None
        while not stopping.is_set():
            try:
                self._renew()
                if (live := self.live()) != known or self._store.has_orphans(live):
                    self._take_over()
                    changed(known := live)
                self.connected = True
            except (Unavailable, DiskFull) as error:
                if self.connected:
                    log.error("the lease cannot be renewed", extra={"reason": str(error.__cause__)})
                self.connected = False
            except Exception:
                log.exception("the lease cannot be renewed")
            stopping.wait(RENEW_SECONDS)

    def _renew(self) -> None:
        """Outside the writers' turns, so that a frozen writer cannot cost others their lease."""
        lease = {"expires_at": NOW + LEASE_SECONDS}
        renewal = insert(servers).values(id=self.me, **lease)
        renewal = renewal.on_conflict_do_update(index_elements=["id"], set_=lease)
        self._database.rows(renewal.returning(servers.c.id))

    def _take_over(self) -> None:
        with self._database.transaction() as connection:
            if self._database.shared:
                connection.execute(delete(servers).where(~IS_LIVE))
            freed = self._store.requeue_orphans(connection, self.live())
        if freed:
            log.info("jobs of a lost server are queued again", extra={"jobs": freed})
