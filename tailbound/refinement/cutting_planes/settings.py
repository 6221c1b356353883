"""The numbers that steer cutting planes."""

from dataclasses import dataclass


@dataclass
class RegionSettings:
    least_radius: float = 1e-12
    accept_ratio: float = 1e-4  # least actual / predicted reduction that moves the centre
    grow_ratio: float = 0.5  # from which the radius grows, where the step reached it
    growth: float = 2.0
    exact_ratio: float = 0.999  # from which the model is taken to be exact, and it grows twice
    at_edge: float = 0.999  # of the radius
    near_edge: float = 0.8  # the same for a rough solution, which stays inside
    bad_ratio: float = 3.0  # of the rise to the predicted fall, that shrinks the radius at once
    bad_steps: int = 3  # rises after which any ratio above 1 does
    most_shrink: float = 4.0
    widening: float = 4.0  # of a region in which the model has no point, or nothing left to gain
    small_gain: float = 0.1  # of the gap that is wanted
    most_idle: int = 3  # solves in which a cut was slack, before it is dropped
    outer_rounds: int = 30  # of cuts on what needs no scenario, for each pass
    outer_share: float = 0.1  # of the predicted reduction, that their model may be off by
    off_edge: float = 1e-9  # of the way back to the start, where slopes are infinite at an edge
    draw_back: float = 0.5  # of a step that landed on such an edge, or overflowed
    patience: int = 8  # passes that add no cut, before the search has stalled
    spare_rows: int = 60  # that get cuts at a point, beyond two for each variable
    dense_entries: int = 400_000  # of the cuts that one long running sum adds at a point


@dataclass
class StepSettings:
    first_radius: float = 0.02  # in the variables' scales
    least_passes: int = 2  # in one move
    most_passes: int = 40
    bound_every: int = 8  # passes between solves over the whole set


@dataclass
class LShapedSettings:
    least_groups: int = 16  # of scenarios, each with cuts of its own
    most_groups: int = 300
    size_per_group: float = 3.0  # rows and columns of the second stages, that pay for one more
    dense_variables: int = 66  # of the first stage, beyond which a group costs more in proportion
    most_split: int = 8  # elements of a vector term that is still split into groups
    wide_tail: float = 2.0  # times a tail, whose scenarios get cuts where each is a group
    first_radius: float = 0.05  # in the variables' scales
    warm_radius: float = 0.03  # after a smaller sample
    many_pivots: int = 3  # for each variable and row, after which a master is solved roughly
    dear_work: float = 1e7  # if those times its entries are as many
    rough_share: float = 0.1  # of the gain that it promises, to which it then is
    idle_share: float = 0.02  # of its part's multiplier, under which a cut is slack there
    first_bound: int = 16  # passes before a bound that only shows the progress; then they double
    most_margin: float = 1e-5  # of a row's change over the variables' scales
    polished: float = 1e-10  # the relative gap that a small problem goes on to
    polish_cells: int = 400_000  # rows and columns of all the programs that this may take
    polish_passes: int = 30
    level_ratio: int = 8  # of each sample's size to the one before, on the way to a large table
    least_level: int = 100  # scenarios
    least_level_cells: int = 20_000  # a pass with fewer costs no more than its master problem
    level_gap: float = 1e-4  # relative, to which such a sample is solved
    level_passes: int = 25


REGION, STEP, L_SHAPED = RegionSettings(), StepSettings(), LShapedSettings()
