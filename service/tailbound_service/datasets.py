"""Uploaded tables. Each is parsed once, into a folder whose values every process can map."""

import hashlib
import json
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sqlalchemy import RowMapping, delete, insert, select

from tailbound.jobs import Dataset, DatasetList
from tailbound.limits import Limits
from tailbound.tables.options import ReadOptions
from tailbound.tables.store import import_table, open_table
from tailbound.tables.table import Table
from tailbound_service.database import Database, new_id
from tailbound_service.errors import Conflict, NotFound, writing
from tailbound_service.folder import require_room, sync
from tailbound_service.schema import dataset_uses, datasets, jobs
from tailbound_service.store import IS_UNENDED
from tailbound_workers.actor import touch
from tailbound_workers.payloads import IDLE_TABLES
from tailbound_workers.pool import RayPool

PARSERS = 2  # uploads parsed at once; each may need several times its size in memory


class Datasets:
    def __init__(self, database: Database, folder: Path, limits: Limits, pool: RayPool) -> None:
        self._database, self._folder, self._limits, self._pool = database, folder, limits, pool
        self._open: dict[str, Table] = {}  # the least recently used first
        self._lock = threading.Lock()
        self._parsers = threading.Semaphore(PARSERS)
        folder.mkdir(exist_ok=True)
        self._remove_unrecorded()

    @contextmanager
    def staging(self, size: int) -> Iterator[Path]:
        """A path for an upload of about this size, removed with whatever is left at it."""
        require_room(self._folder, size)
        folder = self._folder / f"upload-{new_id()}"
        try:
            with writing():
                folder.mkdir()
                yield folder / "content"
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def add(self, upload: Path, name: str, options: ReadOptions, key: str | None) -> Dataset:
        digest = None if key is None else _digest(upload, options)
        if earlier := self._database.earlier(datasets, key, digest):
            return self.get(earlier)
        dataset = new_id()
        record = {"id": dataset, "name": name, "size": upload.stat().st_size}
        record |= {"idempotency_key": key, "digest": digest, "created_at": time.time()}
        with ExitStack() as undo:
            undo.callback(self._discard, dataset)
            record["report"] = self._import(upload, self._folder / dataset, name, options)
            with self._database.transaction() as connection:
                if earlier := self._database.earlier(datasets, key, digest):
                    return self.get(earlier)
                connection.execute(insert(datasets), record)
            undo.pop_all()
        table = self.table(dataset)
        touch(table)
        self._pool.preload(table)
        return self.get(dataset)

    def get(self, dataset: str) -> Dataset:
        row = self._database.row(select(datasets).where(datasets.c.id == dataset))
        if row is None:
            raise NotFound("dataset")
        return _dataset_of(row)

    def page(self, limit: int, cursor: str | None) -> DatasetList:
        rows, rest = self._database.page(select(datasets), datasets.c.number, limit, cursor)
        return DatasetList(datasets=[_dataset_of(row) for row in rows], next=rest)

    def table(self, dataset: str) -> Table:
        with self._lock:
            table = self._open.pop(dataset, None)
            if table is None:
                table = open_table(self._folder / self.get(dataset).id)
            self._open[dataset] = table
            if len(self._open) > IDLE_TABLES:
                del self._open[next(iter(self._open))]
            return table

    def remove(self, dataset: str) -> None:
        users = select(jobs.c.id).where(
            jobs.c.submission == dataset_uses.c.submission,
            dataset_uses.c.dataset == dataset,
            IS_UNENDED,
        )
        with self._database.transaction() as connection:
            if job := connection.scalar(users.limit(1)):
                raise Conflict(f"Job {job} is using this dataset. Wait for it, or cancel it.")
            if not connection.execute(delete(datasets).where(datasets.c.id == dataset)).rowcount:
                raise NotFound("dataset")
        self._discard(dataset)

    def expire(self, before: float) -> int:
        """Remove older datasets that no stored job names."""
        unused = datasets.c.id.not_in(select(dataset_uses.c.dataset))
        removal = delete(datasets).where(datasets.c.created_at < before, unused)
        with self._database.transaction() as connection:
            removed = connection.scalars(removal.returning(datasets.c.id)).all()
        for dataset in removed:
            self._discard(dataset)
        return len(removed)

    def _import(self, upload: Path, folder: Path, name: str, options: ReadOptions) -> str:
        """The report, once the table is safely on the disk."""
        with self._parsers, writing():
            report = import_table(upload, folder, options, self._limits, name=name).report
            upload.unlink(missing_ok=True)
            for path in [*folder.iterdir(), folder, self._folder]:
                sync(path)
        require_room(self._folder)
        return report.model_dump_json()

    def _discard(self, dataset: str) -> None:
        with self._lock:
            table = self._open.pop(dataset, None)
        if table is not None:
            self._pool.discard(table.key)
        shutil.rmtree(self._folder / dataset, ignore_errors=True)

    def _remove_unrecorded(self) -> None:
        """Uploads and deletions that a crash cut short."""
        known = {row["id"] for row in self._database.rows(select(datasets.c.id))}
        for path in self._folder.iterdir():
            if path.name not in known:
                shutil.rmtree(path, ignore_errors=True)


def _dataset_of(row: RowMapping) -> Dataset:
    return Dataset.model_validate({**json.loads(row["report"]), **row})


def _digest(upload: Path, options: ReadOptions) -> str:
    with upload.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    digest.update(options.model_dump_json(exclude_none=True).encode())
    return digest.hexdigest()
