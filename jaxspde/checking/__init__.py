"""A posterior predictive check: does a recording look like the model's own simulations, seen the same way?"""

from .claim import Claim
from .driver import check, last_state
from .sample import judged_part
from .verdict import Check

__all__ = ["Check", "Claim", "check", "judged_part", "last_state"]
