"""Uploaded tables."""

from typing import Annotated

from anyio import to_thread
from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from tailbound.jobs import Dataset, DatasetList
from tailbound.tables.options import ReadOptions
from tailbound_api import bodies
from tailbound_api.refusals import documented
from tailbound_api.routes.common import Cursor, IdempotencyKey, Limit, service_of

router = APIRouter(prefix="/v1/datasets", tags=["datasets"])
FILE = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}


class Upload(ReadOptions):
    name: str = Field("table", min_length=1, max_length=255, description="The file's name")


@router.post(
    "",
    status_code=201,
    openapi_extra={"requestBody": {"required": True, "content": FILE}},
    responses=documented(413, 507),
)
async def upload_dataset(
    request: Request,
    response: Response,
    upload: Annotated[Upload, Query()],
    key: IdempotencyKey = None,
) -> Dataset:
    """The body is the file's bytes. The answer shows how it was read."""
    service = service_of(request)
    limits = service.settings.limits
    with service.staging(bodies.declared_size(request, limits, "upload_bytes")) as path:
        await bodies.save(request, path, limits)
        asked, parsers = (path, upload.name, upload.read_options(), key), request.app.state.parsers
        dataset = await to_thread.run_sync(service.upload, *asked, limiter=parsers)
    response.headers["Location"] = f"/v1/datasets/{dataset.id}"
    return dataset


@router.get("")
def list_datasets(request: Request, limit: Limit = 50, cursor: Cursor = None) -> DatasetList:
    """Newest first."""
    return service_of(request).datasets.page(limit, cursor)


@router.get("/{id}", responses=documented(404))
def get_dataset(request: Request, id: str) -> Dataset:
    return service_of(request).datasets.get(id)


@router.delete("/{id}", status_code=204, responses=documented(404, 409, 507))
def delete_dataset(request: Request, id: str) -> None:
    """Refused while a job that names it has not ended."""
    service_of(request).delete_dataset(id)
