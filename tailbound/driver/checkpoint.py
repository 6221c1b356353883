"""Checkpoints: an .npz archive of plain arrays, and one JSON entry that says what they are."""

import io
import json
import zipfile
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from tailbound.driver import format_1
from tailbound.driver.records import BY_CLASS, BY_TAG, Checkpoint
from tailbound.errors import SolveFailed

VERSION = 2
MIGRATIONS = {1: format_1.migrate}  # each takes the tree of its format to that of the next


def encode(checkpoint: Checkpoint) -> bytes:
    arrays: dict[str, Any] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := f"array{len(arrays)}"] = value
            return {"$array": name}
        if is_dataclass(value):
            record = BY_CLASS[type(value)]
            members = {key: plain(getattr(value, name)) for key, name in record.fields.items()}
            return {"$type": record.tag, **members}
        if isinstance(value, list):
            return [plain(item) for item in value]
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        return value.item() if isinstance(value, np.generic) else value

    text = json.dumps({"version": VERSION, "checkpoint": plain(checkpoint)})
    buffer = io.BytesIO()
    np.savez(buffer, index=np.frombuffer(text.encode(), np.uint8), **arrays)
    return buffer.getvalue()


def decode(content: bytes) -> Checkpoint:
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:

            def with_arrays(members: dict[str, Any]) -> Any:
                return archive[members["$array"]] if "$array" in members else members

            index = json.loads(archive["index"].tobytes(), object_hook=with_arrays)
        version, tree = index["version"], index["checkpoint"]
        if version > VERSION:
            message = f"The checkpoint has format {version}, from a newer Tailbound."
            raise SolveFailed(f"{message} Upgrade, or submit the job again.")
        for earlier in range(version, VERSION):
            tree = MIGRATIONS[earlier](tree)
        checkpoint: Checkpoint = _revive(tree)
    except (ValueError, KeyError, TypeError, OSError, EOFError, zipfile.BadZipFile) as error:
        raise SolveFailed("The checkpoint is damaged. Submit the job again.") from error
    return checkpoint


def _revive(value: Any) -> Any:
    if isinstance(value, list):
        return [_revive(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$type" not in value:
        return {key: _revive(item) for key, item in value.items()}
    record = BY_TAG[value["$type"]]
    keys = value.keys() - {"$type"}
    return record.kind(**{record.fields[key]: _revive(value[key]) for key in keys})
