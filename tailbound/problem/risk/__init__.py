"""The risk measures. Each is one class in one file, and is listed here."""

from tailbound.problem.risk.cvar import CVaR
from tailbound.problem.risk.mean import Mean
from tailbound.problem.risk.measure import RiskMeasure

MEASURES: tuple[type[RiskMeasure], ...] = (Mean, CVaR)
