"""Sweeps: one problem, solved for each value of a `data` number."""

from fastapi import APIRouter, Request, Response
from pydantic import ValidationError
from starlette.concurrency import run_in_threadpool

from tailbound.jobs import Sweep, SweepList, SweepRequest
from tailbound.problem.document import explained
from tailbound_api.bodies import on_document, using
from tailbound_api.refusals import documented
from tailbound_api.routes import common
from tailbound_api.routes.common import awaited, document_body, service_of
from tailbound_service.intake import with_datasets
from tailbound_service.service import Service
from tailbound_service.submissions import Data, Submission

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
    service = service_of(request)
    sweep = await on_document(
        request,
        service.settings.limits,
        lambda data: _submit(service, data, dataset, tables or [], key),
    )
    response.headers["Location"] = f"/v1/sweeps/{sweep.id}"
    return sweep


def _submit(
    service: Service, data: Data, dataset: str | None, tables: list[str], key: str | None
) -> Sweep:
    try:
        asked = SweepRequest.model_validate(data)
    except ValidationError as error:
        raise explained(error) from None

    def submit(problem: Data) -> Sweep:
        problem = with_datasets(problem, dataset, tables)
        return service.submit_sweep(Submission(problem, key, asked.parameter, asked.values))

    if isinstance(asked.problem, dict):
        return submit(asked.problem)
    return using(asked.problem.encode(errors="replace"), service.settings.limits, submit)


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
        service, id, wait, lambda: run_in_threadpool(service.submissions.sweep, id)
    )


@router.post("/{id}/cancel", responses=documented(404, 507))
def cancel_sweep(request: Request, id: str) -> Sweep:
    """Stop every point that has not ended."""
    return service_of(request).cancel_sweep(id)


@router.delete("/{id}", status_code=204, responses=documented(404, 409, 507))
def delete_sweep(request: Request, id: str) -> None:
    """Remove an ended sweep, with its jobs."""
    service_of(request).delete_sweep(id)
