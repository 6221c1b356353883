"""Carry a checkpoint of format 1 to format 2.

Planned chains go on exactly where they were, and their average is measured afresh. An adaptive run
restarts from its best point. Its cuts and bounds are dropped, since they belong to other steps.
"""

from typing import Any

Tree = dict[str, Any]
PLANNED_KEYS = ("gamma", "iterations", "clips", "slots", "nodes", "tolerance", "done", "glimpses")


def migrate(checkpoint: Tree) -> Tree:
    state = checkpoint["state"]
    convert = {"PlannedState": _planned, "AdaptiveState": _adaptive, "SampledState": _sampled}
    return checkpoint | {"$type": "checkpoint", "state": convert[state["$type"]](state)}


def _planned(state: Tree) -> Tree:
    return {"$type": "planned"} | {key: state[key] for key in PLANNED_KEYS}


def _adaptive(state: Tree) -> Tree:
    refinement, means = state["refinement"], state["rounds"]["means"]
    best = refinement["answer"] or refinement["latest"]
    duals = means if means and refinement["pinned"] else refinement["search"]
    return _start(state["rounds"], best["x"], duals["multipliers"]) | {"stages": state["looks"]}


def _sampled(state: Tree) -> Tree:
    start = _start(state["rounds"], state["at"]["x"], state["multipliers"])
    return start | {"stages": state["number"] - 1, "samples": start["samples"] + state["drawn"]}


def _start(rounds: Tree, x: Any, multipliers: Any) -> Tree:
    means = rounds["means"]
    return {
        "$type": "start",
        "x": x,
        "multipliers": multipliers if means else None,  # so that the chains still run first
        "means": means and means | {"$type": "chain_means"},
        "rounds": rounds["finished"],
        "samples": rounds["samples"],
    }
