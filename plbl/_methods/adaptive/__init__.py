"""The default method. `docs/methods.md` explains it on one page.

    method      the public class
    turn        one oracle call, from the cut to the next trial
    phase       the stages of a run, and the moves between them
    state       what is carried from call to call
    constants   every constant, with its reason

Descending:
    step        one proximal step
    proposal    QPs and changes of phase, until a trial is worth a call
    adapting    the step size and a probe's reach
    curvature   bends, shifts and signs of nonconvexity, from pairs of cuts
    master      the QP, kept from call to call
    metric      the BFGS update, on a square matrix or on a few pairs
    diagonal    a scale for each of many variables, from secants
    units       a unit for each variable
    sizes       the scales seen so far
    storing     room for a new cut
    valley      landings and leaps along a curved kink

For a sum:
    terms       each term's cuts, and fusing the terms
    window      the step on more cuts than the QP can hold

With inequalities and equalities:
    penalty     the weighted violations, as further terms
    steering    raising and lowering their weights
    linearising smooth nonconvex ones, by their central cut alone
    restoration least violation alone, where no weight is enough

Within a shape that has no rows:
    boundary    the faces that steps run into
    pins        variables that rest on a bound

Stopping:
    tolerance   what is accepted, and what is aimed at
    verdict     what the weights prove
    attack      the survey and the audit
    kicks       solving again from nearby
    restart     what to do when stuck
    stall       why a run stalled
"""

from plbl._methods.adaptive.method import AdaptiveLevel

__all__ = ["AdaptiveLevel"]
