"""A Ray cluster on loopback, in a process of its own, which this file also is as a script."""

import os
import secrets
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from tailbound_workers import reaper
from tailbound_workers.runtime import BOOTSTRAP, EMBEDDED, QUIET


class Cluster:
    """A context manager. It starts as a head with no CPU. Give its `env` to whatever joins it."""

    def __init__(self, store_bytes=10**8):
        self.env = QUIET | EMBEDDED | {"RAY_AUTH_TOKEN": secrets.token_hex(16)}
        self._command = [sys.executable, "-P", __file__, str(store_bytes)]

    def __enter__(self):
        with ExitStack() as stack:
            folder = tempfile.mkdtemp(prefix="tailbound-", dir="/tmp")
            stack.callback(reaper.clear, folder)
            Path(folder, BOOTSTRAP).write_text("{}")
            env = os.environ | self.env | {"HOME": folder, "RAY_TMPDIR": folder}
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            self._host = stack.enter_context(subprocess.Popen(self._command, env=env, **pipes))
            self.address = self._host.stdout.readline().strip()
            assert self.address, "the cluster did not start"
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def add_node(self, memory=10**9):
        """The raylet of a new node with one CPU."""
        print(memory, file=self._host.stdin, flush=True)
        return psutil.Process(int(self._host.stdout.readline()))

    def kill_node(self, raylet):
        for process in self.family(raylet):
            with suppress(psutil.NoSuchProcess):
                process.kill()

    def family(self, process):
        with suppress(psutil.NoSuchProcess):
            return [process, *process.children(recursive=True)]
        return []

    def processes(self):
        """Ray's own."""
        return psutil.Process(self._host.pid).children(recursive=True)


def host(store_bytes):
    """Print the address. For each line of input, add a node with that memory and print its pid."""
    from ray import cluster_utils

    node = {"num_gpus": 0, "resources": {"TPU": 0}, "object_store_memory": store_bytes}
    head = node | {"num_cpus": 0, "include_dashboard": False}
    cluster = cluster_utils.Cluster(initialize_head=True, head_node_args=head)
    print(cluster.address, flush=True)
    for line in sys.stdin:
        added = cluster.add_node(num_cpus=1, memory=int(line), **node)
        print(added.all_processes["raylet"][0].process.pid, flush=True)
    cluster.shutdown()


if __name__ == "__main__":
    host(int(sys.argv[1]))
