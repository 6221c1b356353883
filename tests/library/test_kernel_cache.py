"""The cache only saves time: whatever state it is in, a kernel loads and works."""

import resource

import pytest

from solving import PAPER, solve
from tailbound.kernels import compiled

SOURCE = """
from tailbound.kernels.compiled import kernel

@kernel("f8(f8)", False)
def advance(x):
    return 2 * x
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TAILBOUND_CACHE_DIR", str(tmp_path))
    return tmp_path


def came_from_disk():
    """As a new process would load it."""
    compiled._load.cache_clear()
    advance = compiled.load(SOURCE)
    assert advance(21.0) == 42
    return bool(advance.stats.cache_hits)


@pytest.mark.parametrize("kept", [0, 40])
@pytest.mark.parametrize("suffix", ["py", "nbi", "nbc"])
def test_a_damaged_file_is_written_again(folder, suffix, kept):
    assert not came_from_disk()
    (file,) = folder.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:kept])
    came_from_disk()
    assert came_from_disk() and file.stat().st_size > kept


@pytest.mark.parametrize("room", [0, 1000])
def test_a_full_disk_only_costs_the_cache(folder, room):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        found = [came_from_disk(), came_from_disk()]
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert [*found, came_from_disk(), came_from_disk()] == [False, False, False, True]
    assert {file.suffix for file in folder.rglob("*") if file.is_file()} == {".py", ".nbi", ".nbc"}


def test_a_job_runs_where_there_can_be_no_cache(folder):
    (folder / "kernels").write_text("a file is in the way")
    assert solve(PAPER, method="planned", iterations=1000, dual_bound=2).status == "completed"
