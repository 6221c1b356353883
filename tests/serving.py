"""Start `tailbound serve` as a user would, and talk to it over HTTP."""

import json
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import httpx
import psutil
import psycopg

TAILBOUND = Path(sys.executable).with_name("tailbound")


def until(condition, seconds=120, pause=0.05):
    """Wait for the condition's first true value, and return it."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still waiting after {seconds} s"
        time.sleep(pause)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def command_of(process):
    with suppress(psutil.Error):
        return " ".join(process.cmdline())
    return ""


class Server:
    """A context manager. Keywords are settings, as in `Server(folder, token="…", workers=1)`.

    After `stop` or `kill`, `start` brings it back on the same port and data folder.
    """

    def __init__(self, data_dir, *, prefix=(), env=None, **settings):
        port = free_port()
        self.data_dir = Path(data_dir)
        self.log = self.data_dir.with_name(f"{self.data_dir.name}-{port}.log")
        self.url = f"http://127.0.0.1:{port}"
        self.command = [*prefix, TAILBOUND, "serve", "--port", str(port), "--data-dir", data_dir]
        named = {f"TAILBOUND_{key.upper()}": str(value) for key, value in settings.items()}
        self.env = os.environ | {"TAILBOUND_WORKERS": "2"} | (env or {}) | named
        headers = {"Authorization": f"Bearer {settings['token']}"} if "token" in settings else {}
        self.http = httpx.Client(base_url=self.url, headers=headers, timeout=120, trust_env=False)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
        self.http.close()

    def start(self, probe="/readyz"):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(self.command, env=self.env, stdout=log, stderr=log)
        try:
            until(lambda: self.answers(probe))
        except BaseException:
            self.kill()
            raise
        return self

    def stop(self):
        self.process.terminate()
        try:
            self.process.wait(30)
        finally:
            self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def answers(self, path):
        assert self.process.poll() is None, f"the server exited:\n{self.log.read_text()[-4000:]}"
        try:
            return self.http.get(path).status_code == 200
        except httpx.TransportError:
            return False

    def descendants(self, title=""):
        """The server's child processes whose command line holds `title`."""
        found = []
        for process in psutil.Process(self.process.pid).children(recursive=True):
            with suppress(psutil.Error):
                if alive(process) and title in " ".join(process.cmdline()[:1]):
                    found.append(process)
        return found

    def actors(self):
        return self.descendants("ray::Solver")

    def clerks(self):
        forked = [each for each in self.descendants() if "forkserver" in command_of(each)]
        return [each for each in forked if each.ppid() != self.process.pid]

    def events(self):
        """The job and the name of each event in the log."""
        lines = self.log.read_text().split("\n")[:-1]
        found = [json.loads(line) for line in lines if line.startswith('{"time"')]
        return [(each.get("job"), each["event"]) for each in found]

    def metric(self, name):
        lines = self.http.get("/metrics").text.splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.split()[0] == name)

    def call(self, method, path, expect=200, **request):
        response = self.http.request(method, path, **request)
        assert response.status_code == expect, response.text
        return response.json() if response.content else None

    def upload(self, name, content, **options):
        params = {"name": name, **options}
        return self.call("POST", "/v1/datasets", 201, params=params, content=content)

    def submit(self, problem, **params):
        return self.call("POST", "/v1/jobs", 202, json=problem, params=params)["id"]

    def job(self, job, **params):
        return self.call("GET", f"/v1/jobs/{job}", params=params)

    def fraction(self, job):
        return self.job(job)["progress"]["fraction"]

    def ended(self, path, seconds=300):
        """The job or sweep at this path, once it has ended."""

        def look():
            found = self.call("GET", path, params={"wait": 10})
            return found["state"] not in ("queued", "running") and found

        return until(look, seconds)

    def result(self, job):
        self.ended(f"/v1/jobs/{job}")
        return self.call("GET", f"/v1/jobs/{job}/result")

    def solve(self, problem, **params):
        return self.result(self.submit(problem, **params))


def initdb():
    """PostgreSQL's first program, or None. Debian keeps it off the PATH."""
    folders = [os.environ["PATH"], *map(str, Path("/usr/lib/postgresql").glob("*/bin"))]
    return shutil.which("initdb", path=os.pathsep.join(folders))


class Postgres:
    """A real PostgreSQL, from this machine's programs, on a Unix socket only."""

    def __enter__(self):
        self._folder = tempfile.mkdtemp(prefix="tailbound-postgres-", dir="/tmp")
        self._as_owner = {"cwd": self._folder, "stdout": subprocess.DEVNULL}
        if os.geteuid() == 0:  # as whom PostgreSQL refuses to run
            shutil.chown(self._folder, "nobody")
            self._as_owner["user"] = "nobody"
        options = ["--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-locale"]
        subprocess.run([initdb(), "--no-sync", *options, "data"], check=True, **self._as_owner)
        self.start()
        return self

    def __exit__(self, *_):
        self._process.send_signal(signal.SIGQUIT)
        self._process.wait()
        shutil.rmtree(self._folder, ignore_errors=True)

    def new_database(self):
        """The URL of an empty one."""
        name = f"test_{secrets.token_hex(4)}"
        with psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self._url(name)

    def kill(self):
        main = psutil.Process(self._process.pid)
        main.suspend()  # so that it starts no more children
        processes = [*main.children(), main]
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self._process.wait()
        until(lambda: not any(map(alive, processes)))

    def start(self):
        program = Path(initdb()).resolve().with_name("postgres")
        command = [program, "-D", "data", "-h", "", "-k", self._folder, "-F"]  # -F: no power cuts
        with Path(self._folder, "log").open("ab") as log:
            self._process = subprocess.Popen(command, stderr=log, **self._as_owner)
        until(self._answers)

    def _answers(self):
        assert self._process.poll() is None, Path(self._folder, "log").read_text()
        with suppress(psycopg.OperationalError), psycopg.connect(self._url("postgres")):
            return True
        return False

    def _url(self, database):
        return f"postgresql://postgres@/{database}?host={self._folder}"
