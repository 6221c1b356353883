"""Uploaded tables. Each is parsed once, into a folder whose values every process can map."""

import hashlib
import json
import os
import shutil
import time
import weakref
from collections.abc import Callable
from pathlib import Path

from sqlalchemy import RowMapping, delete, insert, select

from tailbound.jobs import Dataset, DatasetList
from tailbound.limits import Limits
from tailbound.tables.options import ReadOptions
from tailbound.tables.store import import_table, open_table
from tailbound.tables.table import Table
from tailbound_service.database import Database, new_id
from tailbound_service.errors import Conflict, DiskFull, NotFound, writing
from tailbound_service.folder import require_room, sync
from tailbound_service.schema import dataset_uses, datasets, jobs
from tailbound_service.store import IS_UNENDED

SCRATCH = "scratch"


class Scratch:
    """A path for a folder in the making. Whatever is there goes when this object does."""

    def __init__(self, parent: Path, server: str) -> None:
        self.path = parent / f"{SCRATCH}-{server}-{new_id()}"
        self.remove = weakref.finalize(self, _remove, str(self.path))


def _remove(folder: str) -> None:
    if os.path.isdir(folder):  # most are never made
        shutil.rmtree(folder, ignore_errors=True)


class Datasets:
    def __init__(self, database: Database, folder: Path, limits: Limits) -> None:
        self._database, self.folder, self._limits = database, folder, limits
        self.open: dict[str, Table] = {}
        folder.mkdir(exist_ok=True)

    def add(self, upload: Path, name: str, options: ReadOptions, key: str | None) -> Dataset:
        """`upload` is in a scratch folder, where the table stays until it is recorded."""
        digest = None if key is None else _digest(upload, options)
        if earlier := self._database.earlier(datasets, key, digest):
            return self.get(earlier)
        dataset, draft = new_id(), upload.with_name("table")
        record = {"id": dataset, "name": name, "size": upload.stat().st_size}
        record |= {"idempotency_key": key, "digest": digest, "created_at": time.time()}
        record["report"] = self._import(upload, draft, name, options)
        try:
            with self._database.transaction() as connection, writing():
                if earlier := self._database.earlier(datasets, key, digest):
                    return self.get(earlier)
                connection.execute(insert(datasets), record)
                draft.rename(self.folder / dataset)
                sync(self.folder)
        except DiskFull:  # after any other error the commit may have gone through
            self._discard(dataset)
            raise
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
        if dataset not in self.open or not (self.folder / dataset).exists():
            self.open[dataset] = open_table(self.folder / self.get(dataset).id)
        return self.open[dataset]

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

    def remove_unrecorded(self, live: Callable[[], list[str]]) -> None:
        """Uploads and deletions that a crash cut short. A live server's scratch folders stay."""
        paths = list(self.folder.iterdir())
        with self._database.transaction():
            known = {row["id"] for row in self._database.rows(select(datasets.c.id))}
            in_use = tuple(f"{SCRATCH}-{server}-" for server in live())
        for path in paths:
            if path.name not in known and not path.name.startswith(in_use):
                shutil.rmtree(path, ignore_errors=True)

    def _import(self, upload: Path, folder: Path, name: str, options: ReadOptions) -> str:
        """The report, once the table is safely on the disk."""
        with writing():
            report = import_table(upload, folder, options, self._limits, name=name).report
            upload.unlink(missing_ok=True)
            sync(folder)
        require_room(self.folder)
        return report.model_dump_json()

    def _discard(self, dataset: str) -> None:
        shutil.rmtree(self.folder / dataset, ignore_errors=True)


def _dataset_of(row: RowMapping) -> Dataset:
    return Dataset.model_validate({**json.loads(row["report"]), **row})


def _digest(upload: Path, options: ReadOptions) -> str:
    with upload.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    digest.update(options.model_dump_json(exclude_none=True).encode())
    return digest.hexdigest()
