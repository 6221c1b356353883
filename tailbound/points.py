"""Turn what a caller gives as the point to evaluate into a `Decision`."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError

from tailbound.errors import InvalidInput, invalid, shorten
from tailbound.inputs import Origin
from tailbound.problem.document import parse_document
from tailbound.results import Decision, Result
from tailbound.tables.table import under

PointLike = Result | Mapping[str, Any] | str | os.PathLike[str]
FORMS = "Give finite numbers: one, a list, a list of rows, or a mapping by label."


def decision_of(point: PointLike) -> Decision:
    """From a result, a mapping of variables, or a file that holds either."""
    if isinstance(point, str | os.PathLike):
        point = _read(os.fspath(point))
    given = dict(point) if isinstance(point, Result | Mapping) else None
    if given is None:
        kind = type(point).__name__
        raise invalid("point", f"Give a result, or a dict of the variables, not a {kind}.")
    if not _is_result(given):
        given = {"variables": given}
    variables = {str(name): _plain(value) for name, value in given["variables"].items()}
    try:
        return Decision.model_validate(given | {"variables": variables})
    except ValidationError as error:
        section, *place = error.errors()[0]["loc"]
        if section != "variables":
            raise invalid(f"point.{section}", "Give a list of labels for each name.") from None
        raise invalid(f"point.{shorten(str(place[0]))}", FORMS) from None


def _read(name: str) -> Mapping[str, Any]:
    with under("point"):
        content = Origin().file(name).read_bytes()
    try:
        return parse_document(content).data
    except InvalidInput as error:
        raise invalid("point", f"{shorten(name)} is no result in JSON. {error}") from None


def _is_result(given: Mapping[str, Any]) -> bool:
    return isinstance(given.get("variables"), Mapping)


def _plain(value: Any) -> Any:
    """A series or frame keeps its labels, unless they only count."""
    if hasattr(value, "iloc") and list(value.index) != list(range(len(value))):
        value = value.to_dict("index") if value.ndim == 2 else value.to_dict()
    if isinstance(value, Mapping):
        return {str(label): _plain(each) for label, each in value.items()}
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value
