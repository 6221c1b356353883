"""The schema, and the rules that its records keep, on both databases."""

import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from queue import SimpleQueue

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import insert, select, update

from tailbound.errors import InvalidInput
from tailbound.results import HistoryPoint
from tailbound_service import schema
from tailbound_service.errors import NotFound, QueueFull, Superseded
from tailbound_service.folder import Checkpoints
from tailbound_service.members import Members
from tailbound_service.opening import connect, migrate, opened
from tailbound_service.settings import Settings
from tailbound_service.store import JobStore
from tailbound_service.submissions import Submission, Submissions

FIRST_SCHEMA = Path(__file__).with_name("first_schema")


def settings_of(folder, url=None):
    return Settings(data_dir=folder, database_url=url)


def old_folder(tmp_path):
    return shutil.copytree(FIRST_SCHEMA, tmp_path / "data")


@pytest.fixture(params=["SQLite", "old SQLite", "PostgreSQL", "old SQLite in PostgreSQL"])
def settings(request, tmp_path):
    folder = old_folder(tmp_path) if "old" in request.param else tmp_path
    if "PostgreSQL" not in request.param:
        return settings_of(folder)
    settings = settings_of(folder, request.getfixturevalue("postgres").new_database())
    if "old" in request.param:
        migrate(settings)
    return settings


@pytest.fixture
def database(settings):
    with opened(settings) as database:
        yield database


@pytest.fixture
def store(database):
    return JobStore(database)


def add(database, key=None, name="name", queue_size=10):
    return Submissions(database, queue_size).add(Submission({}, key), name, None, None, set())[0]


def test_submissions_are_found_by_their_text_and_their_ending(database, store):
    odd, plain = add(database, name="100% Front_ier"), add(database, name="1000 frontier")
    store.cancel([plain], lambda _: False)

    def listed(search, ending=None):
        return [each.id for each in Submissions(database, 10).page(search, ending, 9, None).items]

    assert listed("0% fRONT") == listed("t_i") == listed(odd[2:]) == [odd]
    assert listed("FRONT") == [plain, odd]
    assert listed("front", "cancelled") == [plain] and listed("front", "solved") == []


def at_once(settings, work, count=6):
    """Each call has connections of its own, as another process would."""
    barrier = threading.Barrier(count)

    def call(_):
        with closing(connect(settings)) as database:
            barrier.wait()
            return work(database)

    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(call, range(count)))


def point(index, seconds=0):
    figures = dict.fromkeys(("objective", "bound", "violation"))
    return HistoryPoint(index=index, iterations=1, seconds=seconds, **figures)


def refusal(settings, work=lambda settings: opened(settings).__enter__()):
    with pytest.raises(InvalidInput) as refused:
        work(settings)
    return str(refused.value)


def test_the_migrations_arrive_at_the_schema(database):
    with database.transaction() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


def test_an_ended_job_never_changes(database, store):
    (ended,) = store.cancel([job := add(database)], lambda _: False)
    assert store.start(job, "a") is None and store.cancel([job], lambda _: False) == []
    with pytest.raises(Superseded):
        store.fail(ended, 0, [], "failed", "too late")
    Members(database, store).join()
    assert store.get(job) == ended and ended.state == "cancelled"


def test_a_job_that_runs_or_has_a_point_is_only_asked_to_stop(database, store):
    running, paused = add(database), add(database)
    store.start(running, "a")
    assert store.cancel([running, paused], lambda job: job == paused) == []
    assert all(store.row(job)["cancelling"] for job in (running, paused))


def test_a_submission_is_stored_whole_or_not_at_all(database, store):
    before = store.counts()
    sweep = Submission({"data": {"a": 0}}, None, "a", [1, 2, 3])
    with pytest.raises(InvalidInput):
        Submissions(database, 10).add(sweep, None, None, None, {"a deleted dataset"})
    assert store.counts() == before


def test_races_have_one_winner(settings, database, store):
    (job,) = set(at_once(settings, lambda own: add(own, key="once")))
    assert sum(map(bool, at_once(settings, lambda own: JobStore(own).start(job, "a")))) == 1
    room = len(store.unended()) + 1

    def squeeze_in(own):
        try:
            return add(own, queue_size=room)
        except QueueFull:
            return None

    assert sum(map(bool, at_once(settings, squeeze_in))) == 1


def test_a_superseded_run_writes_nothing(database, store):
    job = store.get(add(database))
    old = store.start(job.id, "lost")["fence"]
    store.record(job, old, [point(1), point(2)])
    (members := Members(database, store)).join()
    with pytest.raises(Superseded):
        store.record(job, old, [])
    new = store.start(job.id, members.me)["fence"]
    store.record(job, new, [point(2, seconds=1)])
    before = dict(store.row(job.id))
    for write in (
        lambda: store.record(job, old, [point(2)], state="queued"),
        lambda: store.finish(job, old, [point(3)], "optimal", 1, "{}"),
        lambda: store.fail(job, old, [], "failed", "too late"),
    ):
        with pytest.raises(Superseded):
            write()
    store.release(job.id, old)
    assert store.row(job.id) == before and store.result(job.id) is None
    assert store.history(job.id, 0) == [point(1), point(2, seconds=1)]


def test_a_run_that_wakes_after_its_check_cannot_replace_a_later_checkpoint(tmp_path):
    checkpoints = Checkpoints(tmp_path)
    with pytest.raises(FileNotFoundError), checkpoints.saving("job", 1, b"stale"):
        assert checkpoints.take_over("job", 2) is None
        with checkpoints.saving("job", 2, b"fresh"):
            checkpoints.take_over("job", 1)
    assert checkpoints.take_over("job", 3) == b"fresh"


def test_any_text_and_any_size(database, store):
    assert store.get(add(database, name="a\0é😀'")).name in ("a\0é😀'", "a\ufffdé😀'")
    with pytest.raises(NotFound):
        store.get("\0")
    assert store.page(None, 1, "9" * 18).jobs and store.history("job", 2**53) == []
    with database.transaction() as connection:
        large = {"id": "large", "name": "", "size": 2**40, "created_at": 1e9 + 1e-3, "report": ""}
        connection.execute(insert(schema.datasets), large)
    row = database.row(select(schema.datasets).where(schema.datasets.c.id == "large"))
    assert large.items() <= dict(row).items()


def test_only_a_lapsed_lease_frees_its_jobs(postgres, tmp_path):
    with opened(settings_of(tmp_path, postgres.new_database())) as database:
        store = JobStore(database)
        first, second = Members(database, store), Members(database, store)
        first.join()
        store.start(job := add(database), first.me)
        second.join()
        assert store.get(job).state == "running"
        with database.transaction() as connection:
            connection.execute(update(schema.servers).values(expires_at=0))
        second.join()
        assert store.get(job).state == "queued" and second.live() == [second.me]


def test_a_writer_that_freezes_loses_its_turn(postgres, tmp_path, monkeypatch):
    from tailbound_service import postgresql

    monkeypatch.setattr(postgresql, "FROZEN_WRITER", "300ms")
    settings, heard, done = (
        settings_of(tmp_path, postgres.new_database()),
        SimpleQueue(),
        threading.Event(),
    )
    with opened(settings) as frozen, opened(settings) as other:
        threading.Thread(target=other.attend, args=(heard.put, done), daemon=True).start()
        assert heard.get(timeout=30) is None
        with pytest.raises(postgresql.Unavailable), frozen.transaction() as connection:
            frozen.publish(connection, "never")
            job = add(other)
        JobStore(frozen).cancel([job], lambda _: False)
        assert heard.get(timeout=30) == job
        done.set()


def test_migrate_copies_every_record(postgres, tmp_path):
    def records(settings):
        tables = set(schema.metadata.sorted_tables) - {schema.identity}
        with opened(settings) as database:
            return {t.name: database.rows(select(t).order_by(*t.primary_key)) for t in tables}

    expected = records(settings_of(folder := old_folder(tmp_path)))
    settings = settings_of(folder, postgres.new_database())
    assert "tailbound migrate" in refusal(settings)
    assert migrate(settings)["jobs"] == len(expected["jobs"]) > 0
    assert records(settings) == expected
    assert "in PostgreSQL" in refusal(settings, migrate)
    another = settings_of(old_folder(tmp_path / "other"), settings.database_url)
    assert "empty one" in refusal(another, migrate)


def test_a_folder_is_never_opened_with_another_database(postgres, tmp_path):
    """Or its datasets would be cleared away as unknown."""
    settings = settings_of(old_folder(tmp_path), postgres.new_database())
    with opened(settings_of(settings.data_dir)):
        assert "Another server" in refusal(settings, migrate)
    migrate(settings)
    assert "in PostgreSQL" in refusal(settings_of(settings.data_dir))
    assert "not the data folder" in refusal(settings_of(settings.data_dir, postgres.new_database()))
    assert "not the data folder" in refusal(settings_of(tmp_path / "new", settings.database_url))


@pytest.mark.parametrize(
    "url",
    ["mysql://a:hunter2@/b", "postgresql://a:hunter2%@/b", "postgresql://a:hunter2@/b?host=/no"],
)
def test_a_bad_url_is_refused_without_its_password(tmp_path, url):
    message = refusal(settings_of(tmp_path, url))
    assert message.startswith("--database-url") and "hunter2" not in message


def test_a_damaged_database_is_refused_with_advice(tmp_path):
    (tmp_path / "tailbound.db").write_bytes(b"something else" * 100)
    assert "restore a backup" in refusal(settings_of(tmp_path))


def test_an_sqlite_that_is_too_old_is_refused_at_the_start(tmp_path, monkeypatch):
    monkeypatch.setattr("sqlite3.sqlite_version_info", (3, 34, 1))
    assert "3.35 or newer" in refusal(settings_of(tmp_path))
