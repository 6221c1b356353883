"""Who may use a server without a token, and which starts are refused."""

import os
import sqlite3
import subprocess
from contextlib import closing

import pytest

from serving import TAILBOUND, free_port
from tailbound_service.sqlite import SQLite


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:9000"}, 200),
        ({"Host": "[::1]:9000", "Origin": "http://[::1]:9000"}, 200),
        ({"Host": "rebound.example"}, 403),
        ({"Host": "127.0.0.1.example"}, 403),
        ({"Host": "localhost:80@other.example"}, 403),
        ({"Origin": "https://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_foreign_hosts_and_origins(server, headers, status):
    assert server.http.get("/v1/jobs", headers=headers).status_code == status


def refused(*flags, **settings):
    env = os.environ | {f"TAILBOUND_{name.upper()}": value for name, value in settings.items()}
    command = [TAILBOUND, "serve", "--port", str(free_port()), *map(str, flags)]
    ended = subprocess.run(command, env=env, capture_output=True, text=True, timeout=60)
    assert ended.returncode == 2 and "Traceback" not in ended.stderr, ended.stderr
    return " ".join(ended.stderr.split())


def test_an_open_address_needs_a_token(tmp_path):
    assert "TAILBOUND_TOKEN" in refused("--host", "0.0.0.0", "--data-dir", tmp_path, token="")


def test_a_folder_and_a_port_have_one_server(server, tmp_path):
    assert "Another server" in refused("--data-dir", server.data_dir)
    assert "Cannot listen" in refused("--data-dir", tmp_path, "--port", server.http.base_url.port)


def test_a_bad_setting_is_named(tmp_path):
    assert "TAILBOUND_LIMITS__CHAINS" in refused("--data-dir", tmp_path, limits__chains="many")


def test_a_newer_database_is_refused_and_left_alone(tmp_path):
    with closing(SQLite(tmp_path)) as database:
        database.upgrade()
    path = tmp_path / "tailbound.db"
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("UPDATE alembic_version SET version_num = '9999'")
    before = path.read_bytes()
    assert "Upgrade Tailbound" in refused("--data-dir", tmp_path)
    assert path.read_bytes() == before
