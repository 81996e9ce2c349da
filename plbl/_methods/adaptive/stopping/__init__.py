"""The stop: the tolerances, and the tests that a proof has to pass.

    state        `Stop`, what the part carries from call to call
    rules        `ConvexRule` and `LocalRule`, with all that the part offers
    tolerances   what is accepted, and what is aimed at
    transitions  the moves between phases
    progress     noticing that a run is stuck
    stall        why it stalled

For a function that may be nonconvex:
    rays         looking for concavity about a proof
    kicks        solving again from nearby
    edges        following a plateau to its edges
    valley       following a curved kink
"""

from plbl._methods.adaptive.stopping.rules import ConvexRule, LocalRule
from plbl._methods.adaptive.stopping.state import Stop

__all__ = ["ConvexRule", "LocalRule", "Stop"]
