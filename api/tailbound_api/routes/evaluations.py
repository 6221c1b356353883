"""Evaluations: a decision's figures on another table, or on fresh samples."""

import asyncio
from functools import partial

from anyio import to_thread
from fastapi import APIRouter, Request, Response

from tailbound.results import Evaluation
from tailbound_api.bodies import document_bytes
from tailbound_api.refusals import documented
from tailbound_api.routes.common import (
    DataChoices,
    DatasetChoice,
    departure,
    document_body,
    service_of,
)
from tailbound_service import desk

router = APIRouter(prefix="/v1/evaluations", tags=["evaluations"])


@router.post(
    "",
    response_model=Evaluation,
    openapi_extra=document_body("EvaluationRequest"),
    responses=documented(413, 507),
)
async def evaluate(
    request: Request, dataset: DatasetChoice = None, tables: DataChoices = None
) -> Response:
    """The answer is the evaluation, and nothing is stored. Closing the connection stops it."""
    service = service_of(request)
    content = await document_bytes(request, service.settings.limits)
    left = asyncio.create_task(departure(request))
    work = partial(service.evaluate, desk.Request(content, dataset, tables or ()), left.done)
    try:
        found = await to_thread.run_sync(work, limiter=request.app.state.evaluations)
    finally:
        left.cancel()
    return Response(found, media_type="application/json")
