"""Read a two-stage problem in the SMPS format: a core, a time and a stoch file."""

import gc
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any

from tailbound.errors import invalid, shorten
from tailbound.smps.core import Core, read_core
from tailbound.smps.document import document_of
from tailbound.smps.lines import File, in_either_format
from tailbound.smps.periods import Periods, read_periods
from tailbound.smps.stoch import Factor, read_stoch

SUFFIXES = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch"),
}
LISTING = ".smps"


def is_smps(path: PurePath) -> bool:
    return path.suffix.lower() in (LISTING, *(each for own in SUFFIXES.values() for each in own))


def read_smps(path: str | os.PathLike[str], relax_integers: bool = False) -> dict[str, Any]:
    """The problem in three SMPS files, as a dict that `solve` takes and that JSON can hold.

    It minimises (1 - risk_weight) * mean(cost) + risk_weight * cvar(cost, level). Both numbers are
    under `data`. The first stage is the variable `x`, and the second is `y` in the block `later`.

    Args:
        path: Of the `.cor` file, beside a `.tim` and a `.sto` of the same name; or of a `.smps`
            file that names all three, one on each line.
        relax_integers: Whether to treat integer columns as continuous. Otherwise they are refused.

    Raises:
        InvalidInput: With the name of the file and the line.
    """
    path = Path(os.path.expanduser(path))
    if path.suffix.lower() == LISTING:
        names = File(path.name, _content(path)).lines
        paths = [path.parent / name.strip() for name in names if name.strip()[:1] not in "*#"]
    else:
        path = path if is_smps(path) else path.with_name(f"{path.name}.cor")
        paths = [_beside(path, suffixes) for suffixes in SUFFIXES.values()]
    if len(paths) != len(SUFFIXES):
        raise invalid(
            shorten(path.name), "must name a core, a time and a stoch file, one on each line."
        )
    return from_files({each.name: _content(each) for each in paths}, relax_integers)


def from_files(files: Mapping[str, bytes], relax_integers: bool = False) -> dict[str, Any]:
    """The same from the contents of the three files, by their names."""
    return document_of(*parse_files(files, relax_integers))


@contextmanager
def _uncollected() -> Iterator[None]:
    """Each line is a new list. None is garbage, yet the collector would often walk them all."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@_uncollected()
def parse_files(
    files: Mapping[str, bytes], relax_integers: bool = False
) -> tuple[Core, Periods, list[Factor]]:
    core_file, time_file, stoch_file = (_one_of(files, kind) for kind in SUFFIXES)
    core = in_either_format(core_file, read_core)
    periods = in_either_format(time_file, lambda file: read_periods(file, core))
    factors = in_either_format(stoch_file, lambda file: read_stoch(file, core, periods))
    if core.integers and not relax_integers:
        name, line = next(iter(core.integers.items()))
        raise core_file.fault(
            line,
            f"'{shorten(name)}' is an integer column, and integers are not supported. To solve the "
            "continuous relaxation, use --relax-integers or read_smps(path, relax_integers=True)",
        )
    for (row, column), value in core.values.items():
        early = min(row, column) >= 0 and not periods.later_rows[row]
        if early and value and periods.later_columns[column]:
            message = "a second-stage column is in a first-stage row"
            raise core_file.fault(core.lines[row, column], message)
    return core, periods, factors


def _one_of(files: Mapping[str, bytes], kind: str) -> File:
    names = [name for name in files if PurePath(name).suffix.lower() in SUFFIXES[kind]]
    if len(names) != 1:
        raise invalid("", f"SMPS needs one {kind} file, whose name ends in {SUFFIXES[kind][0]}.")
    return File(names[0], files[names[0]])


def _beside(path: Path, suffixes: tuple[str, ...]) -> Path:
    if path.suffix.lower() in suffixes:
        return path
    spellings = [path.with_suffix(case) for each in suffixes for case in (each, each.upper())]
    return next(filter(os.path.exists, spellings), spellings[0])


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise invalid("", f"Cannot read {shorten(str(path), 300)}: {reason}.") from None
