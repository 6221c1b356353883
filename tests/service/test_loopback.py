"""The embedded Ray talks to nobody else."""

import ipaddress
import re
import shutil
import subprocess
import sys

import psutil
import pytest

from workloads import SHORT

RUN = """
from tailbound.problem.build import build_problem
from tailbound.problem.document import parse_spec
from tailbound_workers import embedded_pool

problem = build_problem(parse_spec({"variables": {"x": {}}, "minimize": "square(x)"}))
with embedded_pool(1) as pool:
    print(pool.run(problem, [lambda problem: problem.options.chains], lambda: None))
"""


def is_loopback(text):
    address = ipaddress.ip_address(text)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def test_every_socket_of_a_working_server_is_on_loopback(server):
    server.solve(SHORT)
    processes = [psutil.Process(server.process.pid), *server.descendants()]
    sockets = [socket for process in processes for socket in process.net_connections("inet")]
    assert sum(socket.status == "LISTEN" for socket in sockets) > 3
    assert all(is_loopback(end.ip) for s in sockets for end in (s.laddr, s.raddr) if end)


@pytest.mark.skipif(not shutil.which("strace"), reason="strace is not installed")
def test_from_start_to_stop_no_other_address_is_tried(tmp_path):
    """strace returns only when every process has gone, so this also shows that none is left."""
    trace = [
        "strace",
        "-f",
        "--seccomp-bpf",
        "-e",
        "trace=connect,sendto",
        "-o",
        tmp_path / "calls",
    ]
    output = subprocess.check_output([*trace, sys.executable, "-c", RUN], text=True, timeout=120)
    assert output == "[8]\n"
    calls = (tmp_path / "calls").read_text()
    addresses = set(re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', calls))
    assert addresses and all(map(is_loopback, addresses)), addresses
    assert "htons(53)" not in calls


def test_modules_are_loaded_while_ray_starts():
    """That hangs on the name of one of Ray's own sockets."""
    script = """
import sys
from tailbound_workers.runtime import ray_pool

with ray_pool(1, meanwhile=["tailbound_api.app", "no_such_module"]) as pool:
    print("tailbound_api.app" in sys.modules, pool.wait_for_workers(100))
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=120)
    assert output == "True True\n"
