"""The FastAPI application, and its OpenAPI schema."""

import time
from functools import cache
from importlib.metadata import version
from typing import Any

from anyio import CapacityLimiter
from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic.json_schema import models_json_schema
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tailbound.jobs import EvaluationRequest, ProblemDetails, SweepRequest
from tailbound.problem.spec import ProblemSpec
from tailbound_api import refusals
from tailbound_api.access import GUARDED, Guard
from tailbound_api.routes import answers, datasets, evaluations, health, jobs, sweeps
from tailbound_api.web import drafts
from tailbound_api.web import routes as web
from tailbound_service.metrics import Metrics
from tailbound_service.service import Service

REFERENCE = "#/components/schemas/{model}"
WRAPPERS = (SweepRequest, EvaluationRequest)  # the requests that hold a problem
METHODS = ("GET", "POST", "DELETE")
DOCUMENTS, PARSERS = 8, 2  # problems and uploads that clerks work on at once
EVALUATIONS = 4


def create_app(service: Service) -> FastAPI:
    app = FastAPI(
        title="Tailbound",
        summary="Decisions under tail risk: CVaR optimisation with certified answers",
        version=version("tailbound"),
        docs_url=None,  # these pages would load their scripts from other hosts
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    app.state.documents, app.state.parsers = CapacityLimiter(DOCUMENTS), CapacityLimiter(PARSERS)
    app.state.evaluations = CapacityLimiter(EVALUATIONS)
    routers = [
        part.router for part in (jobs, sweeps, answers, evaluations, datasets, drafts, health)
    ]
    for router in (*routers, web.api, web.page):
        app.include_router(router)
    refusals.install(app)
    token = service.settings.token
    app.add_middleware(Guard, token=None if token is None else token.get_secret_value())
    app.add_middleware(Timed, metrics=service.metrics)
    app.openapi = cache(lambda: _schema(app, token is not None))  # type: ignore[method-assign]
    return app


class Timed:
    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self._app, self._requests = app, metrics.requests

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start, code = time.perf_counter(), 500

        async def sending(message: Message) -> None:
            nonlocal code
            code = message.get("status", code)
            await send(message)

        try:
            await self._app(scope, receive, sending)
        finally:  # labels come from fixed sets, so that no request can add a series
            method = scope["method"] if scope.get("method") in METHODS else "other"
            route = getattr(scope.get("route"), "path", "other")
            self._requests.labels(method, route, code).observe(time.perf_counter() - start)


def _schema(app: FastAPI, has_token: bool) -> dict[str, Any]:
    """FastAPI's schema, with the bodies that we read ourselves and the refusals as we send them."""
    schema = get_openapi(
        title=app.title, summary=app.summary, version=app.version, routes=app.routes
    )
    _, ours = models_json_schema(
        [
            (model, "validation")
            for model in (ProblemSpec, *WRAPPERS, drafts.SmpsFiles, ProblemDetails)
        ],
        ref_template=REFERENCE,
    )
    models = schema["components"]["schemas"]
    models.update(ours["$defs"])
    del models["HTTPValidationError"], models["ValidationError"]
    for wrapper in WRAPPERS:
        problem = models[wrapper.__name__]["properties"]["problem"]
        problem["anyOf"][0] = {"$ref": REFERENCE.format(model="ProblemSpec")}
    schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    for path, operations in schema["paths"].items():
        for operation in operations.values():
            _complete(operation, path.startswith(GUARDED), has_token)
    return schema


def _complete(operation: dict[str, Any], guarded: bool, has_token: bool) -> None:
    responses, parameters = operation["responses"], operation.get("parameters", [])
    statuses = [403, *[401, 503] * guarded, *[422] * ("422" in responses)]
    statuses += [404] * any(parameter["in"] == "path" for parameter in parameters)
    responses.update({str(code): text for code, text in refusals.documented(*statuses).items()})
    if guarded:
        operation["security"] = [{"token": []}] if has_token else [{"token": []}, {}]
    for parameter in parameters:  # an absent parameter is None to us, but cannot be sent as null
        choices = [c for c in parameter["schema"].pop("anyOf", ()) if c != {"type": "null"}]
        parameter["schema"].update({"anyOf": choices} if len(choices) > 1 else dict(*choices))
