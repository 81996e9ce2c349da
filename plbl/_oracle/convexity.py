"""Whether a whole problem is proved convex."""

from jax import Array

from plbl._oracle.objective import Objective
from plbl._program.convexity import is_convex


def proves_convex(objective: Objective) -> Array | bool:
    """True only if the problem is convex in ``x``, for the data in ``objective.params``.

    Its value and its inequalities are then convex, and its equalities affine. The answer is a
    Python bool if the program alone decides it, and otherwise a boolean scalar.
    """
    verdict = _proves(objective, affine=False)
    for part in objective.program.parts:
        other = _proves(objective.own(part), affine=part.equal)
        verdict = False if verdict is False or other is False else verdict & other
    return verdict


def _proves(objective: Objective, affine: bool) -> Array | bool:
    program = objective.program
    if program.graph is None or program.calls_host:
        return False
    try:
        return is_convex(program.graph, objective.params, affine)
    except Exception:
        # A proof only saves work, so an equation of a form not foreseen must not end the solve.
        return False
