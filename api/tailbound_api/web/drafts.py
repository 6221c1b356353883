"""The editor's routes. A draft is a problem's text, which the page itself never parses."""

from typing import Annotated

from fastapi import APIRouter, Query, Request
from pydantic import Base64Bytes, BaseModel, Field, ValidationError

from tailbound.jobs import Dataset
from tailbound.problem.document import explained
from tailbound.smps import from_files
from tailbound_api.bodies import document_bytes
from tailbound_api.refusals import documented
from tailbound_api.routes.common import by_clerk, document_body, service_of
from tailbound_api.web.outline import Outline, legacy_text, outline_in, with_scenario_file
from tailbound_api.web.writing import to_yaml

router = APIRouter(prefix="/v1", tags=["drafts"])
PROBLEM = document_body("ProblemSpec")


class Draft(BaseModel):
    text: str


class SmpsFiles(BaseModel):
    files: dict[str, Base64Bytes] = Field(description="The .cor, .tim and .sto files, by name")
    relax_integers: bool = False


class JobDraft(Draft):
    dataset: Dataset | None = Field(description="The table that `scenarios.file` stands for")


@router.post("/drafts/outline", openapi_extra=PROBLEM, responses=documented(413, 422))
async def outline_draft(request: Request) -> Outline:
    """The table and the numbers that a problem names. Only its syntax is checked."""
    limits = service_of(request).settings.limits
    content = await document_bytes(request, limits)
    return await by_clerk(request, service_of(request).apart, outline_in, content, limits)


@router.post("/drafts/text", openapi_extra=PROBLEM, responses=documented(413))
async def decode_draft(request: Request) -> Draft:
    """The text of a file in a legacy code page."""
    content = await document_bytes(request, service_of(request).settings.limits)
    return Draft(text=await by_clerk(request, service_of(request).apart, legacy_text, content))


@router.post("/drafts/scenario-file", openapi_extra=PROBLEM, responses=documented(413))
async def set_scenario_file(
    request: Request, name: Annotated[str, Query(min_length=1, description="The file's new name")]
) -> Draft:
    """The same text with another name in `scenarios.file`, if it has that key."""
    limits = service_of(request).settings.limits
    content = await document_bytes(request, limits)
    apart = service_of(request).apart
    return Draft(text=await by_clerk(request, apart, with_scenario_file, content, name, limits))


def smps_text(content: bytes) -> str:
    try:
        given = SmpsFiles.model_validate_json(content)
    except ValidationError as error:
        raise explained(error) from None
    return to_yaml(from_files(given.files, given.relax_integers))


@router.post(
    "/drafts/smps", openapi_extra=document_body("SmpsFiles"), responses=documented(413, 422)
)
async def read_smps(request: Request) -> Draft:
    """The problem in three SMPS files, as YAML."""
    content = await document_bytes(request, service_of(request).settings.limits)
    return Draft(text=await by_clerk(request, service_of(request).apart, smps_text, content))


@router.get("/jobs/{id}/draft", responses=documented(404))
async def get_draft(request: Request, id: str) -> JobDraft:
    """The job's problem as YAML. Its scenario table, while it is stored, is named as a file."""
    text, dataset = await by_clerk(request, service_of(request).draft, id, to_yaml)
    return JobDraft(text=text, dataset=dataset)
