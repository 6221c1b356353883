"""Turn a packed or oddly encoded file into a plain one, in a scratch folder."""

import codecs
import gzip
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import IO

from tailbound.limits import Limits
from tailbound.tables.encoding import code_page, marked_encoding
from tailbound.tables.table import listing, refusal, too_large

PIECE_BYTES = 2**20
ARCHIVE_ERRORS = (
    zipfile.BadZipFile,
    gzip.BadGzipFile,
    zlib.error,
    EOFError,
    RuntimeError,  # encrypted, or packed by an unknown method
    ValueError,
)
DAMAGED = "The file is damaged or cut short: it does not unpack. Save or send it again."


def pieces(file: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    return iter(partial(file.read, PIECE_BYTES), b"")


def _write(content: Iterable[bytes], target: Path, limits: Limits) -> Path:
    with target.open("wb") as file:
        for piece in content:
            if file.tell() + len(piece) > limits.unpacked_bytes:
                raise too_large(limits)
            file.write(piece)
    return target


def gunzip(path: Path, target: Path, limits: Limits) -> Path:
    try:
        with gzip.open(path) as packed:
            return _write(pieces(packed), target, limits)
    except ARCHIVE_ERRORS:
        raise refusal(DAMAGED) from None


def members(path: Path, limits: Limits) -> list[str]:
    """The files in a zip archive, once it is known to unpack within the limit."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
    except (*ARCHIVE_ERRORS, OSError):
        raise refusal(DAMAGED) from None
    if sum(entry.file_size for entry in entries) > limits.unpacked_bytes:
        raise too_large(limits)
    if any(e.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for e in entries):
        raise refusal("The archive is packed by an unusual method. Unpack it first.")
    return [entry.filename for entry in entries if not entry.filename.endswith("/")]


def member_pieces(path: Path, name: str) -> Iterator[bytes]:
    try:
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            yield from pieces(file)
    except (*ARCHIVE_ERRORS, OSError, KeyError):
        raise refusal(DAMAGED) from None


def unzip(path: Path, names: list[str], target: Path, limits: Limits) -> Path:
    names = [name for name in names if not name.startswith("__MACOSX/")]
    if len(names) != 1:
        raise refusal(
            f"The archive holds {listing(names, 4) or 'nothing'}, not one table. "
            "Save the table alone, as CSV, Parquet, .xlsx or .npy."
        )
    return _write(member_pieces(path, names[0]), target, limits)


def _survey(path: Path) -> tuple[bytes | None, bool]:
    """A piece that is not UTF-8, if there is one, and whether some line ends in a bare CR."""
    decoder, bare = codecs.getincrementaldecoder("utf-8")(), False
    with path.open("rb") as file:
        for piece in pieces(file):
            if b"\r" in piece:
                piece += file.read(1) if piece.endswith(b"\r") else b""
                bare = bare or piece.count(b"\r") != piece.count(b"\r\n")
            try:
                if not piece.isascii() or decoder.getstate()[0]:
                    decoder.decode(piece)
            except UnicodeDecodeError:
                return piece, bare
    return decoder.getstate()[0] or None, bare


def _recoded(path: Path, encoding: str, errors: str) -> Iterator[bytes]:
    decoder, held = codecs.getincrementaldecoder(encoding)(errors), ""
    with path.open("rb") as file:
        for piece in pieces(file):
            text = held + decoder.decode(piece)
            held = text[-2:] if text.endswith("\r\r") else text[-1:] if text.endswith("\r") else ""
            text = text[: len(text) - len(held)].replace("\r\r\n", "\n").replace("\r\n", "\n")
            yield text.replace("\r", "\n").encode()
    yield decoder.decode(b"", final=True).encode()


def plain_text(
    path: Path, given: str | None, target: Path, limits: Limits
) -> tuple[Path, str, list[str]]:
    """The text as UTF-8 with LF or CRLF line ends, the encoding that it had, and warnings."""
    with path.open("rb") as file:
        start = file.read(4096)
    encoding, warnings = given or marked_encoding(start), []
    if encoding is None and sum(byte < 9 or 13 < byte < 26 for byte in start) > len(start) / 50 + 1:
        raise refusal("This is not a table. Use CSV or other text, Parquet, .xlsx or .npy.")
    if encoding in (None, "utf-8"):
        legacy, bare_returns = _survey(path)
        if legacy is None and not bare_returns:
            return path, "utf-8", []
        if legacy is not None and encoding is None:
            encoding = code_page(legacy)
            guess = f"The file is not valid UTF-8 and was read as {encoding}."
            warnings = [f"{guess} If names look wrong, set encoding."]
    encoding, errors = encoding or "utf-8", "replace" if warnings else "strict"
    try:
        return _write(_recoded(path, encoding, errors), target, limits), encoding, warnings
    except UnicodeError:
        raise refusal(
            f"The file is not valid {encoding} text. Set encoding, or save it as UTF-8."
        ) from None
