import signal

import pytest

from programs import lacking
from serving import Postgres, Server, initdb


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One running service with two workers, shared by the whole test run."""
    with Server(tmp_path_factory.mktemp("server") / "data") as running:
        yield running


@pytest.fixture(scope="session")
def postgres():
    if initdb() is None:
        lacking("PostgreSQL is not tested: it is not installed.")
    with Postgres() as running:
        yield running


def pytest_configure():
    """A shell's background job inherits an ignored Ctrl-C, which some tests press."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
