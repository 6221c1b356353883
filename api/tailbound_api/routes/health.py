"""For probes and for Prometheus."""

from typing import Literal

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel

from tailbound_api.refusals import documented
from tailbound_api.routes.common import service_of

router = APIRouter(tags=["operation"])


class Health(BaseModel):
    status: Literal["ok"] = "ok"
    workers: int


@router.get("/healthz")
async def health(request: Request) -> Health:
    """The server is alive."""
    return Health(workers=service_of(request).pool.workers)


@router.get("/readyz", responses=documented(503))
async def readiness(request: Request) -> Health:
    """A job submitted now can run."""
    if (lack := service_of(request).unready()) is not None:
        raise HTTPException(503, f"Jobs would wait for {lack}.")
    return await health(request)


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(request: Request) -> Response:
    content = generate_latest(service_of(request).metrics.registry)
    return Response(content, media_type=CONTENT_TYPE_LATEST)
