"""Parameters and habits that the routes share."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Annotated, Any, TypeVar

from anyio import to_thread
from fastapi import Header, Query, Request

from tailbound.jobs import Job, Sweep
from tailbound_api.bodies import document_bytes
from tailbound_service import desk
from tailbound_service.service import Service

T = TypeVar("T")
Ending = TypeVar("Ending", Job, Sweep)
MAX_WAIT = 3600

Wait = Annotated[
    float,
    Query(ge=0, allow_inf_nan=False, description="Seconds to wait for the end, up to an hour"),
]
Limit = Annotated[int, Query(ge=1, le=1000)]
Cursor = Annotated[str | None, Query(pattern="^[0-9]{1,18}$", description="An earlier `next`")]
DatasetChoice = Annotated[
    str | None, Query(description="A dataset's id, to use in place of `scenarios.file`")
]
DataChoices = Annotated[
    list[str] | None,
    Query(alias="data", description="NAME:ID, a dataset to use in place of `data.NAME.file`"),
]
IdempotencyKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        min_length=1,
        max_length=255,
        description="The same request with the same key gets the first answer again",
    ),
]


def service_of(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


async def by_clerk(request: Request, work: Callable[..., T], *args: Any) -> T:
    """For work that takes a clerk. It waits for its turn without holding a thread."""
    return await to_thread.run_sync(work, *args, limiter=request.app.state.documents)


async def on_document(
    request: Request,
    use: Callable[[desk.Request], T],
    dataset: str | None,
    tables: list[str] | None,
    key: str | None = None,
) -> T:
    content = await document_bytes(request, service_of(request).settings.limits)
    return await by_clerk(request, use, desk.Request(content, dataset, tables or (), key))


def document_body(model: str) -> dict[str, Any]:
    """For a route that reads its own body, in order to accept YAML and to enforce the limit."""
    schema = {"schema": {"$ref": f"#/components/schemas/{model}"}}
    content = {"application/json": schema, "application/yaml": schema}
    return {"requestBody": {"required": True, "content": content}}


async def awaited(
    request: Request, name: str, seconds: float, look: Callable[[], Awaitable[Ending]]
) -> Ending:
    """What `look` finds once it has ended, or after so many seconds, or when the client leaves."""
    if seconds <= 0:
        return await look()
    waiters = service_of(request).waiters
    with waiters.watching(name) as news:
        patience = asyncio.create_task(departure(request))
        timer = asyncio.get_running_loop().call_later(min(seconds, MAX_WAIT), patience.cancel)
        patience.add_done_callback(lambda _: news.set())
        try:
            while not (found := await look()).ended and not (waiters.closed or patience.done()):
                await news.wait()
                news.clear()
        finally:
            timer.cancel()
            patience.cancel()
    return found


async def departure(request: Request) -> None:
    """Wait until the client has left."""
    while (await request.receive())["type"] != "http.disconnect":
        pass
