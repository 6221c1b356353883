"""Damaged JSON and YAML."""

import json

from input.fuzzing.damage import changed, mutated
from input.fuzzing.problems import PROBLEM
from input.fuzzing.refusals import answer
from tailbound.problem.document import parse_document, parse_spec


def documents(rng):
    """A damaged document is refused, or gives a form that survives JSON."""
    content = json.dumps(changed(rng, PROBLEM), indent=rng.choice([None, 1])).encode()
    if rng.random() < 0.5:
        content = content.replace(b'"', b"")
        content = (
            content[1:-1].replace(b",\n", b"\n").translate(None, b"{}")
            if rng.random() < 0.5
            else content
        )
    if (
        document := answer(parse_document, mutated(rng, content) if rng.random() < 0.6 else content)
    ) is None:
        return False
    if (spec := answer(parse_spec, document.data)) is not None:
        written = spec.model_dump_json()
        assert parse_spec(parse_document(written.encode()).data).model_dump_json() == written
    return spec is not None
