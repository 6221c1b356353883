"""The compose file's services as processes in Linux namespaces, where there is no Docker engine.

Each gets the file's command, health check, shared memory and restart policy, the environment of
the file and of the Dockerfile, and its own network, processes, host name, home and /tmp. The
Python environment that runs this stands in for the image, and the local PostgreSQL for its own.
The network has no route out.
"""

import re
import shutil
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

import psutil
from ruamel.yaml import YAML

DEPLOY = Path(__file__).resolve().parent
ROOT = Path("/run/rehearsal")  # in a mount namespace of our own, so it vanishes with us
SUBNET = "10.77.0"
VARIABLE = re.compile(r"\$\$|\$\{(\w+)(?::([-?])([^}]*))?\}")
# Arguments: the host's name, its folder, its shared memory, then the command.
ENTER = """
set -e
hostname "$1"
mount --bind "$2" /mnt
mount --bind /mnt/tmp /tmp
mount --bind "$2/../data" /mnt/data
mount --bind /mnt/hosts /etc/hosts
mount --bind /mnt/nsswitch.conf /etc/nsswitch.conf
mount -t tmpfs -o "size=$3" shm /dev/shm
mount -t tmpfs run /run
cd "$HOME"
shift 3
"$@"
exit
"""
POSTGRES = subprocess.check_output(["pg_config", "--bindir"], text=True).strip()
AS_NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
# What the postgres image's entry point does.
RUN_POSTGRES = """
set -e
export PGDATA=/tmp/database
if [ ! -d $PGDATA ]; then
    echo "$POSTGRES_PASSWORD" >/tmp/password
    initdb --username="$POSTGRES_USER" --pwfile=/tmp/password --auth=scram-sha-256 --encoding=UTF8
    echo "host all all all scram-sha-256" >>$PGDATA/pg_hba.conf
    echo "CREATE DATABASE $POSTGRES_USER" | postgres --single postgres
fi
rm -f $PGDATA/postmaster.pid /tmp/.s.PGSQL.*
exec postgres -c listen_addresses='*' -k /tmp
"""


def run(*words: object) -> None:
    subprocess.run(list(map(str, words)), check=True)


def interpolated(value: Any, variables: dict[str, str]) -> Any:
    """Compose's $$, ${NAME:-default} and ${NAME:?error}."""

    def replacement(match: re.Match[str]) -> str:
        name, kind, text = match.groups()
        if name is None:
            return "$"
        if kind == "?" and not variables.get(name):
            raise SystemExit(text)
        return variables.get(name) or text or ""

    if isinstance(value, dict):
        return {key: interpolated(item, variables) for key, item in value.items()}
    if isinstance(value, list):
        return [interpolated(item, variables) for item in value]
    return VARIABLE.sub(replacement, value) if isinstance(value, str) else value


def image_environment() -> dict[str, str]:
    settings = dict(re.findall(r"^ENV (\w+)=(.*)$", (DEPLOY / "Dockerfile").read_text(), re.M))
    path = f"{Path(sys.executable).parent}:{POSTGRES}:/usr/sbin:/usr/bin:/sbin:/bin"
    return settings | {"PATH": path, "HOME": "/mnt/home", "TAILBOUND_DATA_DIR": "/mnt/data"}


class Container:
    def __init__(self, name: str, service: dict[str, Any], hosts: dict[str, str]) -> None:
        self.name, self.service, self.address = name, service, hosts[name]
        self.folder = ROOT / name
        self.starts = 0
        self._environment = image_environment() | service["environment"]
        self._removed = threading.Event()
        self._make_files(hosts)
        self._make_network()

    def start(self) -> None:
        self._launch()
        if self.service.get("restart") in ("always", "unless-stopped"):
            threading.Thread(target=self._restart, daemon=True).start()

    def kill(self) -> None:
        self._process.kill()

    def remove(self) -> None:
        self._removed.set()
        if self.starts:
            self.kill()

    def connect(self, connected: bool) -> None:
        run("ip", "link", "set", f"to-{self.name}", "up" if connected else "down")

    def healthy(self) -> bool:
        try:
            (init,) = psutil.Process(self._process.pid).children()
        except (ValueError, psutil.NoSuchProcess):
            return False
        check = ["nsenter", "-a", "-t", str(init.pid), *self.service["healthcheck"]["test"][1:]]
        return subprocess.run(check, env=self._environment, capture_output=True).returncode == 0

    def _launch(self) -> None:
        isolate = "unshare --pid --fork --kill-child --mount-proc --uts".split()  # noqa: SIM905
        memory = self.service["shm_size"].removesuffix("b")
        enter = ["sh", "-c", ENTER, "init", self.name, str(self.folder), memory]
        own = self.service.get("command") or [*AS_NOBODY, "sh", "-c", RUN_POSTGRES]
        command = ["ip", "netns", "exec", self.name, *isolate, *enter, *own]
        with (self.folder / "log").open("ab") as log:
            self._process = subprocess.Popen(command, env=self._environment, stdout=log, stderr=log)
        self.starts += 1

    def _restart(self) -> None:
        while self._process.wait() is not None and not self._removed.wait(1):
            self._launch()

    def _make_files(self, hosts: dict[str, str]) -> None:
        for folder in ("home", "data", "tmp"):
            (self.folder / folder).mkdir(parents=True)
        (ROOT / "data").mkdir(exist_ok=True)  # the volume that the servers share
        (self.folder / "tmp").chmod(0o1777)
        shutil.copy(DEPLOY / "ray_bootstrap_config.yaml", self.folder / "home")
        names = hosts | {"localhost": "127.0.0.1"}
        (self.folder / "hosts").write_text("".join(f"{ip} {name}\n" for name, ip in names.items()))
        (self.folder / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")

    def _make_network(self) -> None:
        name, link = self.name, f"to-{self.name}"
        run("ip", "netns", "add", name)
        run("ip", "link", "add", link, "type", "veth", "peer", "name", "eth0", "netns", name)
        run("ip", "link", "set", link, "master", "switch", "up")
        run("ip", "-n", name, "address", "add", f"{self.address}/24", "dev", "eth0")
        for device in ("lo", "eth0"):
            run("ip", "-n", name, "link", "set", device, "up")


def compose(variables: dict[str, str]) -> dict[str, Container]:
    """The containers, not yet started. Call it in new network and mount namespaces."""
    run("mount", "-t", "tmpfs", "run", "/run")
    run("ip", "link", "add", "switch", "type", "bridge")
    run("ip", "address", "add", f"{SUBNET}.1/24", "dev", "switch")
    run("ip", "link", "set", "switch", "up")
    file = YAML(typ="safe").load(DEPLOY.parent / "docker-compose.yml")
    services = {}
    for name, service in interpolated(file["services"], variables).items():
        replicas = service.get("deploy", {}).get("replicas", 1)
        services |= {name if replicas == 1 else f"{name}-{n + 1}": service for n in range(replicas)}
    hosts = {name: f"{SUBNET}.{place}" for place, name in enumerate(services, 2)}
    return {name: Container(name, service, hosts) for name, service in services.items()}
