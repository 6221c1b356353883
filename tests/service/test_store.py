"""The database's schema, and the rules that its records keep."""

import shutil
from contextlib import closing
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from tailbound.errors import InvalidInput
from tailbound_service.database import Database
from tailbound_service.schema import metadata
from tailbound_service.store import JobStore
from tailbound_service.submissions import Submission, Submissions


@pytest.fixture(params=["new", "first_schema"])
def database(request, tmp_path):
    if request.param != "new":
        shutil.copy(Path(__file__).with_name(request.param) / "tailbound.db", tmp_path)
    with closing(Database(tmp_path / "tailbound.db")) as opened:
        yield opened


def test_the_migrations_arrive_at_the_schema(database):
    with database.transaction() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []


def test_an_ended_job_never_changes(database):
    store = JobStore(database)
    job, _ = Submissions(database, 10).add(Submission({}), "name", None, None, set())
    store.cancel_unstarted([job])
    ended = store.get(job)
    store.start(job)
    store.fail(ended, [], "failed", "too late")
    store.requeue_running()
    assert store.get(job) == ended and ended.state == "cancelled"


def test_a_submission_is_stored_whole_or_not_at_all(database):
    before = JobStore(database).counts()
    sweep = Submission({"data": {"a": 0}}, None, "a", [1, 2, 3])
    with pytest.raises(InvalidInput):
        Submissions(database, 10).add(sweep, None, None, None, {"a deleted dataset"})
    assert JobStore(database).counts() == before


def test_a_damaged_database_is_refused_with_advice(tmp_path):
    (path := tmp_path / "tailbound.db").write_bytes(b"something else" * 100)
    with pytest.raises(InvalidInput, match="restore a backup"):
        Database(path)
