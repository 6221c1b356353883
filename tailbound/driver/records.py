"""What a checkpoint may hold, under tags and keys that are the stored format's own.

Tags and keys never change. To rename a class, change it here; to rename a field, map its key with
`key="new_name"`. A field with a default may be added. Anything else needs a new version of the
format, and a migration.
"""

from dataclasses import dataclass
from typing import Any

from tailbound.certificates.certified import CertifiedPoint
from tailbound.certificates.dual_bound import Proof
from tailbound.interior.rows import Iterate
from tailbound.interior.solver import Progress
from tailbound.methods.adaptive import AdaptiveState
from tailbound.methods.chains import ChainMeans
from tailbound.methods.fractional import FractionalState
from tailbound.methods.method import Start
from tailbound.methods.planned import PlannedState
from tailbound.methods.rounds import Group, Pace, Round, Rounds
from tailbound.methods.sampled import SampledState
from tailbound.methods.sampled_two_stage import SampledTwoStageState
from tailbound.methods.two_stage import TwoStageState
from tailbound.methods.validation import Candidate, Stage
from tailbound.oracles.cuts import Cuts
from tailbound.oracles.metrics import PointMetrics, TermFigures
from tailbound.oracles.scaling import Scaling
from tailbound.problem.recourse.solving import PackedBases
from tailbound.problem.sampling.mixture import Proposal
from tailbound.refinement.cutting_planes.master import Model
from tailbound.refinement.cutting_planes.state import Aim, SearchState
from tailbound.refinement.cutting_planes.step import Memory
from tailbound.refinement.descent import DescentState
from tailbound.refinement.goal import Goal
from tailbound.refinement.loop import RefinementState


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
        "unseen_probability doubt growing",
    ),
    record(
        "adaptive",
        AdaptiveState,
        "rounds refinement multipliers moves_left idle_rounds first_error best_error stages",
    ),
    record(
        "fractional",
        FractionalState,
        "level scale inner best bound too_high levels fruitless endless status",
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
    record("pace", Pace, "number anchor scale units deviations steps batch"),
    record("round", Round, "pace groups"),
    record("rounds", Rounds, "scaling current means finished samples"),
    record(
        "sampled",
        SampledState,
        "rounds at multipliers samples number training steps stage averaged runaways doubts drawn "
        "found first_error status",
    ),
    record("candidate", Candidate, "stage at weights size moves proposal"),
    record("proposal", Proposal, "directions shifts scales plain"),
    record("stage", Stage, "candidate batches values bounds fringes figures exceedances"),
    record("cuts", Cuts, "width piece offset idle data columns lengths"),
    record(
        "point_metrics",
        PointMetrics,
        "x values measures upper_spreads exceedances figures",
    ),
    record("term_figures", TermFigures, "mean deviation value threshold"),
    record("scaling", Scaling, "metrics scale units finest"),
    record("proof", Proof, "bound multipliers size drift"),
    record("iterate", Iterate, "y t slacks duals prices"),
    record("progress", Progress, "at radius sizes first_gap best best_error least steps idle"),
    record("cut_memory", Memory, "model radius"),
    record(
        "descent",
        DescentState,
        "goal incumbent proof penalty width turn memory idle struggling best_error best_merit "
        "crossed",
    ),
    record(
        "refinement",
        RefinementState,
        "bound_only share noise optimality feasibility checked answer feasible conflict "
        "least_violation growing verdict spare_moves",
    ),
    record("two_stage", TwoStageState, "search sizes passes solved first_error"),
    record(
        "l_shaped",
        SearchState,
        "goal aim model trial radius proof penalty prices bases centre thresholds predicted "
        "rounding passes rises idle first answer checked paused conflict unserved growing "
        "verdict",
    ),
    record(
        "sampled_two_stage",
        SampledTwoStageState,
        "search samples number stage found drawn passes runaways doubts first_error status",
    ),
    record("aim", Aim, "absolute relative proved passes final"),
    record("cut_model", Model, "cuts limits reasons anchors basic rough"),
    record("bases", PackedBases, "codes index"),
    record("goal", Goal, "weights limits penalty"),
    record("checkpoint", Checkpoint, "state elapsed seconds"),
]
BY_TAG = {each.tag: each for each in RECORDS}
BY_CLASS = {each.kind: each for each in RECORDS}
