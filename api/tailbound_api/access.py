"""Who gets in: the holder of the token, or without one, only this machine's own programs."""

import hashlib
import hmac
import ipaddress
import re

from fastapi import Response
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from tailbound_api.refusals import refusal

GUARDED = ("/v1", "/metrics")
AUTHORITY = re.compile(r"(?:\[(?P<bracketed>[0-9a-f:.]+)\]|(?P<plain>[^:\[\]]+))(?::\d+)?")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Guard:
    """Middleware, so that a refused request's body is never read."""

    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app = app
        self._digest = None if token is None else hashlib.sha256(token.encode()).digest()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refused = self._refused(scope) if scope["type"] == "http" else None
        await (refused or self._app)(scope, receive, send)

    def _refused(self, scope: Scope) -> Response | None:
        headers = Headers(scope=scope)
        if self._digest is None:
            return _foreign(headers)
        if not scope["path"].startswith(GUARDED):
            return None
        scheme, _, given = headers.get("authorization", "").partition(" ")
        digest = hashlib.sha256(given.strip().encode("latin-1")).digest()  # of one length always
        if hmac.compare_digest(digest, self._digest) and scheme.lower() == "bearer":
            return None
        message = "This server needs its token, sent as `Authorization: Bearer TOKEN`."
        return refusal(401, message, headers={"WWW-Authenticate": "Bearer"})


def _foreign(headers: Headers) -> Response | None:
    """A page elsewhere shows in Origin, or, if it has its name point at us, in Host."""
    host = headers.get("host", "localhost").lower()
    parts = AUTHORITY.fullmatch(host)
    if parts is None or not is_loopback(parts["bracketed"] or parts["plain"]):
        return refusal(403, "Use the address localhost, or set TAILBOUND_TOKEN on the server.")
    if headers.get("origin", f"http://{host}").lower() != f"http://{host}":
        return refusal(403, "Other web pages may not use a server that has no TAILBOUND_TOKEN.")
    return None
