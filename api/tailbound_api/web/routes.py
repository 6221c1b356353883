"""The page and its files (`page`, open to all), and the examples (`api`, behind the token)."""

from importlib.resources import files
from pathlib import Path

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import FileResponse
from pydantic import BaseModel, Field

from tailbound.examples import catalogue

STATIC = Path(__file__).with_name("static")
FILES = {path.name: path for path in STATIC.iterdir()} | {
    "plotly.js": Path(str(files("plotly") / "package_data" / "plotly.min.js"))
}
MEDIA_TYPES = {
    ".css": "text/css",
    ".html": "text/html",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": POLICY,
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}

page = APIRouter(include_in_schema=False)
api = APIRouter(prefix="/v1/examples", tags=["examples"])


class Example(BaseModel):
    name: str
    title: str
    text: str = Field(description="The problem, as commented YAML")
    tables: list[str] = Field(description="The files that the problem names")


class ExampleList(BaseModel):
    examples: list[Example]


@page.get("/")
def index(request: Request) -> Response:
    return static_file("index.html", request)


@page.get("/static/{name}")
def static_file(name: str, request: Request) -> Response:
    if name not in FILES:
        raise HTTPException(404, "There is no such file.")
    path = FILES[name]
    response = FileResponse(
        path, headers=HEADERS, media_type=MEDIA_TYPES[path.suffix], stat_result=path.stat()
    )
    if request.headers.get("If-None-Match") == response.headers["ETag"]:
        return Response(status_code=304, headers=HEADERS | {"ETag": response.headers["ETag"]})
    return response


@api.get("")
def list_examples() -> ExampleList:
    """Starter problems."""
    return ExampleList(
        examples=[
            Example(name=each.name, title=each.title, text=each.text, tables=list(each.tables))
            for each in catalogue()
        ]
    )


@api.get(
    "/{name}/tables/{table}",
    response_class=FileResponse,
    responses={200: {"content": {"application/octet-stream": {}}}},
)
def get_example_table(name: str, table: str) -> FileResponse:
    """The bytes of an example's table, ready to upload as a dataset."""
    for example in catalogue():
        if example.name == name and table in example.tables:
            return FileResponse(example.tables[table], media_type="application/octet-stream")
    raise HTTPException(404, "There is no such example table.")
