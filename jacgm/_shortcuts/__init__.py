"""Cheaper stand-ins for a linear model: a working set of its columns, and a Gram matrix.

The method runs unchanged on the stand-in. Only a check of the full problem, in full precision,
ends the solve. If that check is never passed, the plain method takes over.
"""

from jacgm._shortcuts.descent import can_rescale
from jacgm._shortcuts.plan import Plan, make_plan
from jacgm._shortcuts.rounds import Launch, launch, solve_in_rounds

__all__ = ["Launch", "Plan", "can_rescale", "launch", "make_plan", "solve_in_rounds"]
