"""Request bodies, read as they arrive and never beyond their limit."""

from collections.abc import AsyncIterator
from pathlib import Path

from fastapi import Request
from starlette.concurrency import run_in_threadpool

from tailbound.errors import invalid
from tailbound.limits import Limits
from tailbound_service.errors import TooLarge
from tailbound_service.folder import require_room

BLOCK_BYTES = 4 * 2**20


def declared_size(request: Request, limits: Limits, limit: str) -> int:
    """Refuses what can be refused before reading. The size is 0 if it is not declared."""
    if request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        raise invalid(
            "", "Send the file's bytes as the body (curl --data-binary @FILE), not a form."
        )
    return _within(int(request.headers.get("content-length", 0)), limits, limit)


def _within(size: int, limits: Limits, limit: str) -> int:
    if size > (most := getattr(limits, limit)):
        advice = " Upload tables and large arrays as datasets." if limit == "request_bytes" else ""
        raise TooLarge(
            f"The body is over the limit of {most:,} bytes (TAILBOUND_LIMITS__{limit.upper()})."
            + advice
        )
    return size


async def _blocks(request: Request, limits: Limits, limit: str) -> AsyncIterator[bytearray]:
    size, block = 0, bytearray()
    async for chunk in request.stream():
        size = _within(size + len(chunk), limits, limit)
        block += chunk
        if len(block) >= BLOCK_BYTES:
            yield block
            block = bytearray()
    yield block


async def save(request: Request, path: Path, limits: Limits) -> None:
    with path.open("wb") as file:

        def write(block: bytearray) -> None:
            require_room(path, len(block))
            file.write(block)

        async for block in _blocks(request, limits, "upload_bytes"):
            await run_in_threadpool(write, block)


async def document_bytes(request: Request, limits: Limits) -> bytes:
    declared_size(request, limits, "request_bytes")
    return b"".join([block async for block in _blocks(request, limits, "request_bytes")])
