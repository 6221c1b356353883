"""What a checkpoint may hold, under tags and keys that are the stored format's own.

Tags and keys never change. To rename a class, change it here; to rename a field, map its key with
`key="new_name"`. A field with a default may be added. Anything else needs a new version of the
format, and a migration.
"""

from dataclasses import dataclass
from typing import Any

from tailbound.certificates.certified import CertifiedPoint
from tailbound.methods.adaptive import AdaptiveState
from tailbound.methods.chains import ChainMeans
from tailbound.methods.method import Start
from tailbound.methods.planned import PlannedState
from tailbound.methods.rounds import Group, Pace, Round, Rounds
from tailbound.methods.sampled import SampledState
from tailbound.methods.validation import Candidate, Stage
from tailbound.oracles.cuts import Cuts
from tailbound.oracles.metrics import PointMetrics, TermFigures
from tailbound.oracles.scaling import Scaling
from tailbound.refinement.cutting_planes import CuttingPlaneState
from tailbound.refinement.loop import RefinementState
from tailbound.refinement.moves import Tactics


@dataclass
class Checkpoint:
    state: Any
    elapsed: float
    seconds: dict[str, float]


@dataclass(frozen=True)
class Record:
    tag: str
    kind: type
    fields: dict[str, str]  # the attribute behind each stored key


def record(tag: str, kind: type, keys: str, **renamed: str) -> Record:
    return Record(tag, kind, {key: key for key in keys.split()} | renamed)


RECORDS = [
    record(
        "certified_point",
        CertifiedPoint,
        "metrics uppers tolerances bound gap multipliers samples conflict least_violation "
        "unseen_probability doubt",
    ),
    record(
        "adaptive",
        AdaptiveState,
        "rounds refinement steps_left chains_help idle_rounds first_error best_error stages",
    ),
    record("chain_means", ChainMeans, "average multipliers listed iterations nodes"),
    record("start", Start, "x multipliers means rounds samples stages"),
    record(
        "planned",
        PlannedState,
        "gamma iterations clips slots nodes tolerance done glimpse glimpses refinement steps "
        "found ended",
    ),
    record("group", Group, "x u z x_sum z_sum primal_squares dual_squares done node"),
    record("pace", Pace, "number anchor scale units deviations steps"),
    record("round", Round, "pace groups"),
    record("rounds", Rounds, "scaling current means finished samples"),
    record(
        "sampled",
        SampledState,
        "rounds at multipliers samples number training steps stage averaged runaways doubts drawn "
        "found first_error status",
    ),
    record("candidate", Candidate, "stage at weights size moves directions"),
    record("stage", Stage, "candidate batches values bounds fringes figures exceedances"),
    record("cuts", Cuts, "width piece offset idle data columns lengths"),
    record("point_metrics", PointMetrics, "x values sides measures exceedances figures"),
    record("term_figures", TermFigures, "mean deviation value threshold"),
    record("scaling", Scaling, "metrics scale units"),
    record(
        "cutting_plane",
        CuttingPlaneState,
        "weights limits least_penalty feasibility_phase scale centre origin cuts penalty streak "
        "multipliers radius bound conflict passes edges_at edge_wait",
    ),
    record(
        "refinement",
        RefinementState,
        "search tactics latest answer bound_only share noise relaxation feasible verdict "
        "spare_steps best_error best_merit idle_passes",
    ),
    record("tactics", Tactics, "width polish_in blur failures"),
    record("checkpoint", Checkpoint, "state elapsed seconds"),
]
BY_TAG = {each.tag: each for each in RECORDS}
BY_CLASS = {each.kind: each for each in RECORDS}
