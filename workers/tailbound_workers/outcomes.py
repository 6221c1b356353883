"""A call's answer or its error, as bytes that can cross between processes."""

import pickle
import traceback
from collections.abc import Callable
from typing import Any

import cloudpickle


def attempt(call: Callable[[], object]) -> bytes:
    try:
        return succeeded(call())
    except Exception as error:
        error.add_note(f"In another process: {traceback.format_exc()}")
        return failed(error)


def succeeded(answer: object) -> bytes:
    return pickle.dumps((answer, None), pickle.HIGHEST_PROTOCOL)


def failed(error: BaseException) -> bytes:
    try:
        pickle.loads(outcome := bytes(cloudpickle.dumps((None, error))))
    except Exception:  # not every library's errors can be rebuilt
        return failed(RuntimeError("".join(traceback.format_exception(error))))
    return outcome


def answer_of(outcome: bytes) -> Any:
    """The answer; or the error is raised here."""
    answer, error = pickle.loads(outcome)
    if error is not None:
        raise error
    return answer
