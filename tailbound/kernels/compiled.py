"""Compile generated kernels, and keep them on disk under a hash of their source."""

import hashlib
import inspect
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from tailbound.arrays import Array
from tailbound.jit import inner, jit
from tailbound.kernels import projections
from tailbound.problem.expressions import atoms
from tailbound.problem.risk import MEASURES

Advance = Callable[..., None]
_LOADING = threading.Lock()


def _atom_functions() -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, atom in atoms.ELEMENTWISE.items():
        found |= {f"{name}_value": atom.value, f"{name}_slope": atom.slope}
    for name, choice in atoms.CHOICES.items():
        found |= {f"{name}_value": choice.value, f"{name}_first": choice.picks_first}
    for name, reduction in atoms.REDUCTIONS.items():
        found |= {f"{name}_loop": reduction.loop, f"{name}_slope": reduction.slope}
    for kind in (kind for kind in MEASURES if not kind.why_no_plan):
        found |= {f"{kind.name}_value": kind.disutility, f"{kind.name}_slope": kind.marginal}
    return {name: inner(function) for name, function in found.items()}


@jit
def zeros(count: np.uint64) -> Array:
    """Compiled once for all kernels. A plain number would have it compiled for each size."""
    return np.zeros(count)


FUNCTIONS = _atom_functions() | {
    "zeros": zeros,
    "onto_budget": projections.onto_budget,
    "onto_ball": projections.onto_ball,
}


def kernel(signature: str, reorder: bool) -> Callable[[Advance], Advance]:
    """Sums may be reordered only where each chain runs the same instructions as any other."""

    def compile_now(function: Advance) -> Advance:
        fastmath = {"reassoc", "contract"} if reorder else False
        compiled: Any = jit(function, fastmath=fastmath, no_cfunc_wrapper=True)
        compiled.compile(signature)
        return compiled  # type: ignore[no-any-return]

    return compile_now


def load(source: str) -> Advance:
    with _LOADING:
        return _load(source, cache_folder())


def cache_folder() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return Path(os.environ.get("TAILBOUND_CACHE_DIR") or home / "tailbound") / "kernels"


@cache
def _load(source: str, folder: Path) -> Advance:
    digest = hashlib.sha256(source.encode())
    for inlined in (
        atoms.__file__,
        projections.__file__,
        __file__,
        *map(inspect.getfile, MEASURES),
    ):
        digest.update(Path(inlined).read_bytes())
    name = f"tailbound_kernel_{digest.hexdigest()[:32]}"
    path = folder / f"{name}.py"
    with suppress(OSError):  # it is then compiled without a cache
        _store(source.encode(), path)
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    exec(compile(source, path, "exec"), vars(module))
    advance: Advance = module.advance
    return advance


def _store(source: bytes, path: Path) -> None:
    """The file is for people to read, and for Numba to name its cache after. It is never run."""
    if path.exists() and path.read_bytes() == source:
        return
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        (draft := Path(folder, path.name)).write_bytes(source)
        os.utime(draft, (10**9, 10**9))  # Numba keys on the time, and writers may race
        draft.replace(path)
