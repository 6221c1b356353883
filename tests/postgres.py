"""A real PostgreSQL, from the binaries that pgserver ships. It listens on a Unix socket only."""

import secrets
import shutil
import tempfile
from contextlib import suppress

import psutil

from serving import alive, until


class Postgres:
    def __enter__(self):
        import pgserver

        self._folder = tempfile.mkdtemp(prefix="tailbound-postgres-", dir="/tmp")
        self._server = pgserver.get_server(self._folder, cleanup_mode="stop")
        self._server.psql("ALTER SYSTEM SET fsync = off; SELECT pg_reload_conf();")  # no power cuts
        return self

    def __exit__(self, *_):
        self._server.cleanup()
        shutil.rmtree(self._folder, ignore_errors=True)

    def new_database(self):
        """The URL of an empty one."""
        name = f"test_{secrets.token_hex(4)}"
        self._server.psql(f"CREATE DATABASE {name};")
        return self._server.get_uri(name)

    def kill(self):
        main = psutil.Process(self._server.get_pid())
        processes = [main, *main.children()]
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        until(lambda: not any(map(alive, processes)))
        until(lambda: not main.is_running())  # PostgreSQL takes even a zombie for its owner

    def start(self):
        self._server.ensure_postgres_running()
