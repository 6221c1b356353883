"""The risk measures. Each is one class, and is listed here."""

from tailbound.problem.risk.cvar import CVaR
from tailbound.problem.risk.drawdown import CDaR
from tailbound.problem.risk.entropy import Entropic, EVaR
from tailbound.problem.risk.mean import Mean
from tailbound.problem.risk.measure import RiskMeasure
from tailbound.problem.risk.squares import RootMeanSquare, StandardDeviation, Variance
from tailbound.problem.risk.worst import Worst

MEASURES: tuple[type[RiskMeasure], ...] = (
    Mean,
    CVaR,
    Worst,
    EVaR,
    Entropic,
    Variance,
    StandardDeviation,
    RootMeanSquare,
    CDaR,
)
