"""HTTP by h11, which limits the size of headers, with a response sent in one piece."""

import asyncio
from typing import Any

from uvicorn.protocols.http.h11_impl import H11Protocol

GATHERED_BYTES = 2**16  # from which a write waits for no other


class _Gathering:
    """A transport that joins the writes of one turn of the loop. Each would wake the client."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport, self._waiting = transport, bytearray()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if len(self._waiting) + len(data) >= GATHERED_BYTES:
            self._flush()
            self._transport.write(data)
        elif data:
            if not self._waiting:
                asyncio.get_running_loop().call_soon(self._flush)
            self._waiting += data

    def close(self) -> None:
        self._flush()
        self._transport.close()

    def _flush(self) -> None:
        data, self._waiting = self._waiting, bytearray()
        if data and not self._transport.is_closing():
            self._transport.write(data)


class Protocol(H11Protocol):
    def connection_made(self, transport: Any) -> None:
        gathering: Any = _Gathering(transport)
        super().connection_made(gathering)
