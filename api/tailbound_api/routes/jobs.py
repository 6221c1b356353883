"""Plans and jobs."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from starlette.concurrency import run_in_threadpool

from tailbound.jobs import History, Job, JobList, State
from tailbound.results import Plan, Result
from tailbound_api.refusals import documented
from tailbound_api.routes.common import (
    Cursor,
    DataChoices,
    DatasetChoice,
    IdempotencyKey,
    Limit,
    Wait,
    awaited,
    by_clerk,
    document_body,
    on_document,
    service_of,
)
from tailbound_service.run import Run
from tailbound_service.service import Service

router = APIRouter(prefix="/v1", tags=["jobs"])
JSON = "application/json"
PROBLEM = document_body("ProblemSpec")


class _Watch:
    """A request that has seen a job run here learns of its ending without the database."""

    def __init__(self, service: Service, id: str) -> None:
        self._service, self._id = service, id
        self._run: Run | None = None
        self.result: str | None = None

    async def look(self) -> Job:
        self._run = self._service.run_of(self._id) or self._run
        if job := self._service.running(self._id):
            return job
        if self._run and self._run.outcome:
            job, self.result = self._run.outcome
            return job
        return await run_in_threadpool(self._service.job, self._id)


@router.post("/plans", openapi_extra=PROBLEM, responses=documented(413))
async def make_plan(
    request: Request, dataset: DatasetChoice = None, tables: DataChoices = None
) -> Plan:
    """The steps, step size and guarantees of the planned method. Nothing is queued."""
    return await on_document(request, service_of(request).plan, dataset, tables)


@router.post(
    "/jobs",
    status_code=202,
    response_model=Job,
    openapi_extra=PROBLEM,
    responses=documented(413, 429, 507),
)
async def submit_job(
    request: Request,
    dataset: DatasetChoice = None,
    tables: DataChoices = None,
    key: IdempotencyKey = None,
) -> Response:
    """Queue a problem. The job is on the disk before the answer is sent."""
    job = await on_document(request, service_of(request).submit, dataset, tables, key)
    return Response(job.model_dump_json(), 202, {"Location": f"/v1/jobs/{job.id}"}, JSON)


@router.get("/jobs")
def list_jobs(
    request: Request, state: State | None = None, limit: Limit = 50, cursor: Cursor = None
) -> JobList:
    """Newest first."""
    return service_of(request).jobs(state, limit, cursor)


@router.get("/jobs/{id}", responses=documented(404))
async def get_job(request: Request, id: str, wait: Wait = 0) -> Job:
    return await awaited(request, id, wait, _Watch(service_of(request), id).look)


@router.get("/jobs/{id}/result", response_model=Result, responses=documented(404, 409))
async def get_result(request: Request, id: str, wait: Wait = 0) -> Response:
    service = service_of(request)
    watch = _Watch(service, id)
    if wait and not service.run_of(id):
        watch.result = await run_in_threadpool(service.stored_result, id)
    if wait and not watch.result:
        await awaited(request, id, wait, watch.look)
    return Response(watch.result or await run_in_threadpool(service.result, id), media_type=JSON)


@router.get("/jobs/{id}/history", responses=documented(404))
def get_history(
    request: Request,
    id: str,
    after: Annotated[int, Query(ge=0, le=2**53, description="The last `index` seen")] = 0,
) -> History:
    """The objective, bound and violation of each round so far."""
    return service_of(request).history(id, after)


@router.get(
    "/jobs/{id}/problem",
    responses={200: {"content": {JSON: PROBLEM["requestBody"]["content"][JSON]}}} | documented(404),
    response_class=Response,
)
async def get_problem(request: Request, id: str) -> Response:
    """The keys that were submitted, in their standard form. An infinite bound is the text inf."""
    problem = await by_clerk(request, service_of(request).problem, id)
    return Response(problem, media_type=JSON)


@router.post("/jobs/{id}/cancel", responses=documented(404, 507))
def cancel_job(request: Request, id: str) -> Job:
    """Stop the job, keeping its best point as the result. An ended job stays as it is."""
    return service_of(request).cancel(id)


@router.delete("/jobs/{id}", status_code=204, responses=documented(404, 409, 507))
def delete_job(request: Request, id: str) -> None:
    """Remove an ended job, with its result and history."""
    service_of(request).delete(id)
