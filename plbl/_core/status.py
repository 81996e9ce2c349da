"""How a solve can end, and what to do about each ending."""

import enum

# The status of a solve that has not ended. Users never see it.
RUNNING = -1


class Status(enum.IntEnum):
    """Compare `Solution.status` with these. It is an integer array, so that it can be batched."""

    CONVERGED = 0
    TARGET_REACHED = 1
    MAX_EVALS = 2
    STALLED = 3
    UNBOUNDED = 4
    NONFINITE = 5
    INFEASIBLE = 6
    ASSUMPTION_VIOLATED = 7
    INTERRUPTED = 8


MESSAGES = {
    Status.CONVERGED: "Converged to the requested tolerance.",
    Status.TARGET_REACHED: "Reached the target value.",
    Status.MAX_EVALS: (
        "The budget of oracle calls ran out; x is the best point seen. Raise max_evals, or pass "
        "warm_start=sol.state to go on. If progress is slow, give the method more cuts."
    ),
    Status.UNBOUNDED: (
        "The objective seems unbounded below: it was still falling very far from the start. Check "
        "its sign, or add a constraint. For a Lagrangian dual, the primal problem is infeasible."
    ),
    Status.NONFINITE: (
        "The objective, a constraint or a gradient was NaN or infinite, at the start or all along "
        "a step; x is the best finite point seen, if any. Check x0 and the data for NaN, start "
        "inside the objective's domain, and pass that domain as a constraint."
    ),
    Status.INFEASIBLE: (
        "The constraint set is empty, so the problem is infeasible. Check it for crossed bounds, a "
        "negative radius or total, contradictory rows and NaN."
    ),
    Status.ASSUMPTION_VIOLATED: (
        "The run disproved what the method was promised: f_star, mu, rho or convexity. Correct "
        "that value, check the gradient if it is your own, or promise nothing: AdaptiveLevel()."
    ),
    Status.INTERRUPTED: (
        "Interrupted, by the callback, max_seconds or an exception; x is the best point seen. Pass "
        "warm_start=sol.state to go on."
    ),
}
NO_FEASIBLE_POINT = (
    "The inequalities and equalities are infeasible here: x violates them least, by more than "
    "ctol, and no point nearby does better. Check their signs, for g(x) <= 0 and h(x) == 0. If "
    "they are not convex, another start may find a feasible point."
)
INEXACT = (
    " If the values are inexact, as when a subproblem is solved only to a gap, pass the most that "
    "they can be too low as oracle_error."
)
UNLIKE_UNITS = (
    "The slopes of the variables differ widely, as they do in unlike units, and the paper's "
    "methods measure distances in the units given. Centre and scale the variables alike, or leave "
    "the method out: the default learns their units."
)


class Stall(enum.IntEnum):
    """Why a run ended `STALLED`. Files hold these numbers."""

    ROUNDING = 0
    NOISE = 1
    CUTS = 2
    KINK = 3
    VIOLATION = 4
    UNITS = 5
    STEEPNESS = 6


def stall_message(cause: Stall | None, single: bool) -> str:
    """The cause and its remedy. `single` is for float32, and a method may know of no cause."""
    wider = ", or use float64" if single else ""
    return {
        Stall.ROUNDING: (
            "Stalled by rounding: at this precision, the errors of the objective near x allow no "
            f"proof at this tolerance. Loosen rtol and atol{wider}. Centring the data, and "
            "subtracting large constants from f and x, lowers the rounding."
        ),
        Stall.NOISE: (
            "Stalled by noise: the objective's values vary by more than its gradients explain, and "
            "by more than the tolerance allows. Loosen rtol and atol to the noise, or compute the "
            f"objective more exactly{wider}."
        ),
        Stall.CUTS: (
            "Stalled for too few cuts: the buffer cannot hold all the pieces that meet near x. Use "
            "AdaptiveLevel(cuts=x0.size + 6), or as many as memory allows."
        ),
        Stall.KINK: (
            "Stalled at a kink too sharp to certify: restarts found nothing lower, but the "
            "objective is nonconvex and bends too fast there for a proof. For a spectral abscissa "
            "or radius that is usual at a minimiser, and x is likely good. For a penalty, lower "
            f"its weight and go on from x, or pass its constraint as inequalities{wider}."
        ),
        Stall.VIOLATION: (
            "Stalled by the constraints: the steps could not keep them within ctol, nor prove that "
            "impossible. If their values are large, rounding alone may violate them: scale them "
            f"down or raise ctol{wider}. Otherwise start from another point."
        ),
        Stall.STEEPNESS: (
            "Stalled with no way down and no proof, though rounding is far below the tolerance. "
            "The objective may be far steeper one way than another. Lower any heavy penalty and go "
            "on from x, or pass it as a constraint; centre and scale nearly collinear variables."
        ),
        Stall.UNITS: f"Stalled with no proof. {UNLIKE_UNITS}",
        None: (
            "Stalled: rounding at this precision, or noise in the oracle, allows no proof at this "
            f"tolerance. Loosen rtol and atol{wider}. Giving the method more cuts can help too, "
            "and so can the default method, where variables are nearly collinear."
        ),
    }[cause]
