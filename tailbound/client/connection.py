"""HTTP to a server that may be restarting, with its refusals turned back into our errors."""

import ipaddress
import logging
import os
import ssl
import time
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import httpx
from pydantic import BaseModel, ValidationError

from tailbound.errors import Fault, InvalidInput, TailboundError, invalid, shorten
from tailbound.jobs import ProblemDetails

M = TypeVar("M", bound=BaseModel)
log = logging.getLogger("tailbound")

DEFAULT_URL = "http://127.0.0.1:8000"
PASSING = (429, 502, 503, 504)
REFUSED_INPUT = (413, 422)
FIRST_CONTACT_SECONDS = 20.0  # until a server has answered once, the address may just be wrong
TIMEOUT = httpx.Timeout(60, connect=10)
SLOW_TIMEOUT = httpx.Timeout(1800, connect=10)  # the server reads a table before it answers


class ServiceError(TailboundError):
    """A server cannot be reached, or it refuses for a reason other than the input."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


def is_loopback(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.rstrip(".").rpartition(".")[2] == "localhost"
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or address.is_unspecified


def check_header(name: str, value: str) -> None:
    if not (value and value.isascii() and value.isprintable() and value == value.strip()):
        raise invalid(name, "Use printable ASCII characters, with no space at either end.")


def _address(url: str) -> httpx.URL:
    try:
        address = httpx.URL(url)
    except httpx.InvalidURL:
        address = httpx.URL()
    if address.scheme not in ("http", "https") or not address.host:
        raise invalid("url", f"'{shorten(url)}' is not an address like http://127.0.0.1:8000.")
    return address


def _refusal(response: httpx.Response) -> TailboundError:
    status = response.status_code
    try:
        details = ProblemDetails.model_validate_json(response.content)
    except ValidationError:
        return ServiceError(f"The server answered {status} {response.reason_phrase}.", status)
    if status in REFUSED_INPUT:
        faults = [Fault(error.path, error.message) for error in details.errors]
        return InvalidInput(*faults or [Fault("", details.detail)])
    if status == 401:
        return ServiceError("The token is missing or wrong. Set TAILBOUND_TOKEN, or pass it.", 401)
    return ServiceError(details.detail, status)


def _will_recur(error: BaseException | None) -> bool:
    """A bad certificate or request, unlike a dropped connection, is not mended by waiting."""
    if error is None:
        return False
    lasting = (ssl.SSLCertVerificationError, httpx.LocalProtocolError, httpx.DecodingError)
    return isinstance(error, lasting) or _will_recur(error.__cause__ or error.__context__)


class Connection:
    def __init__(self, url: str | None, token: str | None, patience: float) -> None:
        address = _address(url or os.environ.get("TAILBOUND_URL") or DEFAULT_URL)
        token = token or os.environ.get("TAILBOUND_TOKEN")
        if token:
            check_header("token", token)
        self.url = str(address.copy_with(userinfo=b"")).rstrip("/")
        self.patience = patience
        self._reached = False
        self._http = httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {token}"} if token else {},
            # Given a transport, httpx takes no proxy from the environment.
            transport=httpx.HTTPTransport() if is_loopback(address.host) else None,
        )

    def close(self) -> None:
        self._http.close()

    def fetch(self, model: type[M], method: str, path: str, **request: Any) -> M:
        try:
            return model.model_validate_json(self.send(method, path, **request).content)
        except ValidationError as error:
            raise ServiceError(f"{self.url} does not answer as a Tailbound server.") from error

    def send(
        self,
        method: str,
        path: str,
        body: Callable[[], bytes | Iterable[bytes]] = bytes,
        patience: float | None = None,
        **request: Any,
    ) -> httpx.Response:
        """Send until answered. `body` is called for each attempt, since a stream is read once."""
        timeout = SLOW_TIMEOUT if method == "POST" else TIMEOUT
        failing_since, pause = None, 0.1
        while True:
            try:
                response = self._http.request(
                    method, path, content=body() or None, timeout=timeout, **request
                )
            except httpx.RequestError as error:
                failure: TailboundError = ServiceError(f"Cannot reach {self.url}: {error}.")
                if _will_recur(error):
                    raise failure from error
            else:
                self._reached = True
                if response.is_success:
                    return response
                failure = _refusal(response)
                if response.status_code not in PASSING:
                    raise failure
                pause = max(pause, _retry_after(response))
            allowed = self._allowed() if patience is None else patience
            if failing_since is None:
                failing_since = time.monotonic()
                if allowed > 0:
                    log.warning("%s Trying again for up to %.0f s.", failure, allowed)
            left = failing_since + allowed - time.monotonic()
            if left <= 0:
                raise failure
            time.sleep(min(pause, left))
            pause = min(2 * pause, 2)

    def _allowed(self) -> float:
        return self.patience if self._reached else min(self.patience, FIRST_CONTACT_SECONDS)


def _retry_after(response: httpx.Response) -> float:
    seconds = response.headers.get("Retry-After", "")
    return float(seconds) if seconds.isdecimal() else 0
