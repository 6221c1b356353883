"""A small process that clears away an embedded Ray once its owner has gone, however it went.

Ray's agents and workers outlive a killed owner by a minute or more. They are known by their HOME,
a private folder that nothing else has. Run as a script, this waits for its input to close.
"""

import os
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path

ROUNDS = 100


def residents(folder: str) -> list[int]:
    """Empty on a system with no /proc, where Ray has a reaper of its own."""
    found, mark = [], os.fsencode(f"HOME={folder}")
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if mark in (process / "environ").read_bytes().split(b"\0"):
                found.append(int(process.name))
    return found


def clear(folder: str) -> None:
    for _ in range(ROUNDS):  # one may start another as it dies
        if not (processes := residents(folder)):
            break
        for process in processes:
            with suppress(OSError):
                os.kill(process, signal.SIGKILL)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    sys.stdin.buffer.read()
    clear(sys.argv[1])
