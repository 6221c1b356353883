"""Parameters and habits that the routes share."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Annotated, Any, TypeVar

from fastapi import Header, Query, Request

from tailbound.jobs import Job, Sweep
from tailbound.problem.spec import ProblemSpec
from tailbound_service.service import Service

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


def stored_problem(service: Service, job: str) -> str:
    """As JSON: the keys that were submitted, in their standard form."""
    return ProblemSpec.model_validate(service.problem(job)).model_dump_json(exclude_unset=True)


def document_body(model: str) -> dict[str, Any]:
    """For a route that reads its own body, in order to accept YAML and to enforce the limit."""
    schema = {"schema": {"$ref": f"#/components/schemas/{model}"}}
    content = {"application/json": schema, "application/yaml": schema}
    return {"requestBody": {"required": True, "content": content}}


async def awaited(
    service: Service, name: str, seconds: float, look: Callable[[], Awaitable[Ending]]
) -> Ending:
    """What `look` finds once it has ended, or after so many seconds."""
    if seconds > 0:
        with service.waiters.watching(name) as news, suppress(TimeoutError):
            async with asyncio.timeout(min(seconds, MAX_WAIT)):
                while not (found := await look()).ended and not service.waiters.closed:
                    await news.wait()
                    news.clear()
                return found
    return await look()
