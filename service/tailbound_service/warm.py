"""Imported by the process that clerks are forked from, so that each starts warm."""

import gc

from threadpoolctl import threadpool_limits

from tailbound.driver.loop import warm_up
from tailbound.planning.plan import admit
from tailbound.problem.build import build_problem
from tailbound.problem.document import parse_document, parse_spec
from tailbound_service import clerks, desk  # noqa: F401

PROBLEM = b"""
variables: {x: {lower: 0, upper: 1}}
random: {w: {distribution: beta, a: 2, b: 2}}
minimize: cvar(abs(x - w), 0.5)
"""

warm_up()
threadpool_limits(1)  # sums then have one order, as in the actors
admit(build_problem(parse_spec(parse_document(PROBLEM).data)), 1)
gc.freeze()  # or a collection would copy every page into each clerk
