"""Sweeps: one problem, solved for each value of a `data` number."""

from fastapi import APIRouter, Request, Response
from starlette.concurrency import run_in_threadpool

from tailbound.jobs import Sweep, SweepList
from tailbound_api.refusals import documented
from tailbound_api.routes import common
from tailbound_api.routes.common import awaited, document_body, on_document, service_of

router = APIRouter(prefix="/v1/sweeps", tags=["sweeps"])


@router.post(
    "",
    status_code=202,
    openapi_extra=document_body("SweepRequest"),
    responses=documented(413, 429, 507),
)
async def submit_sweep(
    request: Request,
    response: Response,
    dataset: common.DatasetChoice = None,
    tables: common.DataChoices = None,
    key: common.IdempotencyKey = None,
) -> Sweep:
    """Each point is a job. They run by rising value, each from the last point that was solved."""
    sweep = await on_document(request, service_of(request).submit_sweep, dataset, tables, key)
    response.headers["Location"] = f"/v1/sweeps/{sweep.id}"
    return sweep


@router.get("")
def list_sweeps(
    request: Request, limit: common.Limit = 50, cursor: common.Cursor = None
) -> SweepList:
    """Newest first."""
    return service_of(request).submissions.sweeps(limit, cursor)


@router.get("/{id}", responses=documented(404))
async def get_sweep(request: Request, id: str, wait: common.Wait = 0) -> Sweep:
    service = service_of(request)
    return await awaited(
        request, id, wait, lambda: run_in_threadpool(service.submissions.sweep, id)
    )


@router.post("/{id}/cancel", responses=documented(404, 507))
def cancel_sweep(request: Request, id: str) -> Sweep:
    """Stop every point that has not ended."""
    return service_of(request).cancel_sweep(id)


@router.delete("/{id}", status_code=204, responses=documented(404, 409, 507))
def delete_sweep(request: Request, id: str) -> None:
    """Remove an ended sweep, with its jobs."""
    service_of(request).delete_sweep(id)
