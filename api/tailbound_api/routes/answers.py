"""The answers of jobs and sweeps as files, and as the page shows them."""

from functools import partial
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response

from tailbound.display.files import content_of
from tailbound.display.views import ResultView, SweepView, view_of
from tailbound.jobs import Submitted
from tailbound_api.refusals import documented
from tailbound_api.routes.common import Cursor, Limit, by_clerk, service_of

router = APIRouter(prefix="/v1", tags=["answers"])
JSON = "application/json"
MEDIA_TYPES = {
    "csv": "text/csv",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "json": JSON,
}
FILE: dict[str, Any] = {
    "response_class": Response,
    "responses": {200: {"content": {kind: {} for kind in MEDIA_TYPES.values()}}}
    | documented(404, 409),
}
Format = Annotated[Literal["csv", "xlsx", "json"], Query(alias="format")]
Ending = Literal[
    "queued", "running", "failed", "cancelled", "solved", "infeasible", "unbounded", "uncertified"
]


async def _file(request: Request, kind: Literal["result", "sweep"], id: str, form: str) -> Response:
    write = partial(content_of, suffix=f".{form}", title=kind)
    content = await by_clerk(request, service_of(request).presented, kind, id, write)
    headers = {"Content-Disposition": f'attachment; filename="{kind}.{form}"'}
    return Response(content, headers=headers, media_type=MEDIA_TYPES[form])


async def _view(request: Request, kind: Literal["result", "sweep"], id: str) -> Response:
    view = await by_clerk(request, service_of(request).presented, kind, id, view_of)
    return Response(view, media_type=JSON)


@router.get("/jobs/{id}/export", **FILE)
async def export_job(request: Request, id: str, form: Format = "csv") -> Response:
    """The result as the command line's --output saves it."""
    return await _file(request, "result", id, form)


@router.get("/sweeps/{id}/export", **FILE)
async def export_sweep(request: Request, id: str, form: Format = "csv") -> Response:
    """The ended sweep as the command line's --output saves it."""
    return await _file(request, "sweep", id, form)


@router.get("/jobs/{id}/view", response_model=ResultView, responses=documented(404, 409))
async def view_job(request: Request, id: str) -> Response:
    """The result with rounding noise as 0, and how each array is best drawn."""
    return await _view(request, "result", id)


@router.get("/sweeps/{id}/view", response_model=SweepView, responses=documented(404, 409))
async def view_sweep(request: Request, id: str) -> Response:
    """How the decisions change along an ended sweep."""
    return await _view(request, "sweep", id)


@router.get("/submissions")
def list_submissions(
    request: Request,
    search: Annotated[str, Query(max_length=200, description="A part of a name or an id")] = "",
    ending: Annotated[Ending | None, Query(description="Of a job, or of any point")] = None,
    limit: Limit = 50,
    cursor: Cursor = None,
) -> Submitted:
    """Jobs and sweeps together, newest first. A sweep's points are listed only under it."""
    return service_of(request).submitted(search, ending, limit, cursor)
