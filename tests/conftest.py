import pytest

from serving import Server


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One running service with two workers, shared by the whole test run."""
    with Server(tmp_path_factory.mktemp("server") / "data") as running:
        yield running
