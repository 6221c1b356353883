"""Checkpoints: an .npz archive of plain arrays, and one JSON entry that says what they are.

A field may be added to a state class if it has a default. Any other change needs a new VERSION,
and a migration in `decode`.
"""

import io
import json
import zipfile
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np

from tailbound.errors import SolveFailed
from tailbound.methods.adaptive import AdaptiveState, Rounds
from tailbound.methods.chains import ChainMeans
from tailbound.methods.cuts import Cuts
from tailbound.methods.findings import Findings
from tailbound.methods.moves import Tactics
from tailbound.methods.planned import PlannedState
from tailbound.methods.refinement import RefinementState
from tailbound.methods.report import Report
from tailbound.methods.rounds import Group, Pace, Round
from tailbound.methods.sampled import SampledState
from tailbound.methods.search import SearchState
from tailbound.methods.survey import Survey
from tailbound.methods.validation import Claim, Look

VERSION = 1


@dataclass
class Checkpoint:
    state: Any
    elapsed: float
    seconds: dict[str, float]


TYPES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Checkpoint, AdaptiveState, SampledState, PlannedState, RefinementState, SearchState),
        *(
            Rounds,
            Round,
            Group,
            Pace,
            ChainMeans,
            Cuts,
            Findings,
            Report,
            Survey,
            Claim,
            Look,
            Tactics,
        ),
    )
}


def encode(checkpoint: Checkpoint) -> bytes:
    arrays: dict[str, Any] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := f"array{len(arrays)}"] = value
            return {"$array": name}
        if is_dataclass(value):
            members = {item.name: plain(getattr(value, item.name)) for item in fields(value)}
            return {"$type": type(value).__name__, **members}
        if isinstance(value, list):
            return [plain(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    text = json.dumps({"version": VERSION, "checkpoint": plain(checkpoint)})
    buffer = io.BytesIO()
    np.savez(buffer, index=np.frombuffer(text.encode(), np.uint8), **arrays)
    return buffer.getvalue()


def decode(content: bytes) -> Checkpoint:
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            text = archive["index"].tobytes()
            if (version := json.loads(text)["version"]) > VERSION:
                message = f"The checkpoint has format {version}, from a newer Tailbound."
                raise SolveFailed(f"{message} Upgrade, or submit the job again.")

            def revive(members: dict[str, Any]) -> Any:
                if "$array" in members:
                    return archive[members["$array"]]
                return TYPES[members.pop("$type")](**members) if "$type" in members else members

            checkpoint: Checkpoint = json.loads(text, object_hook=revive)["checkpoint"]
    except (ValueError, KeyError, TypeError, OSError, EOFError, zipfile.BadZipFile) as error:
        raise SolveFailed("The checkpoint is damaged. Submit the job again.") from error
    return checkpoint
