"""The numbers that steer refinement. Work is counted in cells: a number read or written."""

from dataclasses import dataclass

MOVE_CELLS = 2_000_000_000  # the most work in one move of a first-order step: a second or two


@dataclass
class BandSettings:
    """A band's width is in multiples of its tail's probability, on each side of the edge."""

    first_width: float = 0.5
    first_rough_width: float = (
        1.5  # from a rough start, or where a narrow model may have no minimum
    )
    narrowest: float = 0.002
    widest: float = 2.0  # for a first-order step
    least_side: int = 300  # rows on each side, however thin the tail
    deviations: float = 4.0  # of a band's losses, that make up its span
    safe_drift: float = 0.25  # of that span, up to which few rows cross from outside
    aimed_drift: float = 0.4  # of the last move; the next is expected to be a third as long
    least_change: float = 0.25  # of the width, after a move that the band held
    most_change: float = 2.0
    widening: float = 3.0  # after a move that the band misled
    many_tails: int = 8  # beyond which those of slack constraints hold no rows
    slack: float = 0.5  # deviations of its loss, by which such a constraint holds


@dataclass
class ChoiceSettings:
    """Which step goes first, and when it gives way."""

    large_table: int = 3_000_000  # cells of a pass, from which a first-order step can pay
    newton_cells: int = 150_000_000  # a dearer interior-point solve waits for a first-order step
    held_cells: int = 4_000_000  # an interior-point solve holds at least the rows that this buys
    rows_per_variable: int = 3  # and at least this many
    least_saving: float = 6.0  # it holds all rows unless that is this many times more
    settled_spread: float = 0.5  # chains that shrank a loss's deviation to this share run again
    most_rounds: int = 2
    whole_cells: int = 450_000_000  # a solve that is worth its cost if bands can save little of it
    due_cells: int = 40_000_000  # a solve that is cheaper than more first-order moves
    nearly_least: float = 2.0  # times the least width
    most_held: float = 0.5  # of the rows; wider bands give way to the whole table
    most_copied: int = 60_000_000  # cells of a first-order step's bands
    few_variables: int = 10  # below which cuts are the better first-order step
    error_fall: float = 0.5  # a move has paid when the error falls to this share of its best
    merit_fall: float = 0.1  # or when the merit falls by this share of the gap
    rounding: float = 1e-13  # of the merit, which is no progress


@dataclass
class SmoothingSettings:
    most_rows: int = 40  # of the problem; each multiplier is found by itself
    most_pieces: int = 50_000
    steps: int = 200  # in one move
    least_steps: int = 10
    margin_share: float = 0.25  # of the margins, by which it aims inside the limits
    first_length: float = 1e-3  # of the largest scale
    most_growth: float = 30.0  # of the length, from one step to the next
    shrink: float = 0.25  # after a refused step
    memory: int = 8  # a step must beat the worst of this many points before it
    most_refused: int = 6  # and one in each few steps, before it has met an unsmoothed kink
    steps_per_refusal: int = 3
    bound_every: int = 5
    farthest: float = 1e4  # scales; other steps follow an objective further out
    most_price: float = 1e4  # times the goal's penalty
    gap_share: float = 0.02  # of the present gap, that the smoothing may cost
    least_fall: float = 0.125  # of the smoothing, from one move to the next
    solved: float = 0.1  # of the smoothing's cost, to which its problem is solved
    sweeps: int = 3  # over the multipliers, in one projection


BANDS, CHOICE, SMOOTHING = BandSettings(), ChoiceSettings(), SmoothingSettings()
