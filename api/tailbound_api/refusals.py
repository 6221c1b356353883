"""The one place where errors become RFC 9457 problem details."""

import json
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import Match

from tailbound.errors import Fault, InvalidInput, SolveFailed, TailboundError, shorten, suggestion
from tailbound.jobs import ProblemDetails
from tailbound_service.errors import Conflict, DiskFull, NotFound, QueueFull, TooLarge, Unavailable

MEDIA_TYPE = "application/problem+json"
STATUSES: dict[type[Exception], int] = {
    NotFound: 404,
    Conflict: 409,
    TooLarge: 413,
    SolveFailed: 422,
    QueueFull: 429,
    Unavailable: 503,
    DiskFull: 507,
}
MEANINGS = {
    400: "The request is malformed",
    401: "The bearer token is missing or wrong",
    403: "The request comes from a foreign host name or web page",
    404: "There is no such id",
    409: "The present state does not allow this",
    413: "The body is over its limit, or needs too much memory",
    422: "The input is invalid; `errors` says where and why",
    429: "The queue is full; see Retry-After",
    503: "Jobs cannot run now, or the database does not answer",
    507: "The server's disk is full",
}
RETRY_SECONDS = 5


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """A route's refusals, for the OpenAPI schema."""
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/ProblemDetails"}}}
    return {status: {"description": MEANINGS[status], "content": content} for status in statuses}


def refusal(
    status: int, detail: str, faults: Sequence[Fault] = (), headers: Mapping[str, str] | None = None
) -> Response:
    details = ProblemDetails(title=HTTPStatus(status).phrase, status=status, detail="")
    errors = [{key: value for key, value in vars(f).items() if value is not None} for f in faults]
    body = json.dumps(details.model_dump() | {"detail": detail, "errors": errors})
    return Response(body, status, headers, MEDIA_TYPE)


def translate(request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        error = InvalidInput(*(_parameter_fault(request, item) for item in error.errors()[:20]))
    if isinstance(error, InvalidInput):
        return refusal(422, str(error), error.errors)
    if isinstance(error, HTTPException):
        return _http_refusal(request, error)
    if isinstance(error, ClientDisconnect):
        return refusal(400, "The request was cut short.")
    for kind, status in STATUSES.items():
        if isinstance(error, kind):
            faults = [Fault("", str(error))] if status == 422 else []
            headers = {"Retry-After": str(RETRY_SECONDS)} if status in (429, 503) else None
            return refusal(status, str(error), faults, headers)
    if isinstance(error, TailboundError):
        return refusal(500, str(error))
    return refusal(500, "The server met an internal error. Its log has the details.")


def install(app: FastAPI) -> None:
    for kind in (
        TailboundError,
        RequestValidationError,
        HTTPException,
        ClientDisconnect,
        Exception,
    ):
        app.add_exception_handler(kind, _handle)


async def _handle(request: Request, error: Exception) -> Response:
    return translate(request, error)


def _http_refusal(request: Request, error: HTTPException) -> Response:
    if error.status_code == 405:
        allowed = ", ".join(method for method in ("GET", "POST", "DELETE") if _has(request, method))
        return refusal(405, f"This path takes {allowed}.", headers={"Allow": allowed})
    if error.detail == HTTPStatus.NOT_FOUND.phrase:
        return refusal(404, "There is no such path. /openapi.json lists them.")
    return refusal(error.status_code, error.detail, headers=error.headers)


def _has(request: Request, method: str) -> bool:
    scope = {**request.scope, "method": method}
    return any(route.matches(scope)[0] == Match.FULL for route in request.app.routes)


def _parameter_fault(request: Request, item: Mapping[str, Any]) -> Fault:
    name = shorten(str(item["loc"][min(1, len(item["loc"]) - 1)]))
    if item["type"] == "extra_forbidden":
        operation = request.app.openapi()["paths"][request.scope["route"].path]
        known = [each["name"] for each in operation[request.method.lower()]["parameters"]]
        return Fault(name, "There is no such parameter." + suggestion(name, known))
    return Fault(name, str(item["msg"]).removeprefix("Value error, ").rstrip(".") + ".")
