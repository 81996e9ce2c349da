"""Every constant of the default method, with its reason. One set serves all problems."""

# The step size.

# A step is serious when the value falls by this share of what the model predicted.
SERIOUS = 0.05
# After a serious step it grows to this multiple of the best along a parabola, and by at least this.
GROWTH, LEAST_GROWTH = 1.2, 1.1
# One call is too little evidence to change it, or a probe's reach, by a larger factor.
MOST_CHANGE = 10.0
# At a vertex of the model it no longer shapes the step, and grows only to this many times the least
# that would reach the vertex.
SLACK = 30.0
# After a null step it shrinks gently, once the new cut's error passes this share of the prediction.
TOLERATED_ERROR = 0.4
# A new cut that is shifted too far down to cut its own step off can only be answered by this.
FORCED_SHRINKAGE = 0.15
# A step that promises less than this share of the tolerance is not worth an oracle call. A probe
# aims at a cut with about this error, which is the most that a certificate can afford.
WORTHWHILE = 0.3
# Such a step has its step size raised, at most this often. That spans all of float64.
MOST_SOLVES = 40

# Curvature.

# A cut is bent only if the secant that bounds its curvature is this close to that of a sphere.
ROUNDNESS = 0.3
# Bent cuts are quadratics, which the QP sees linearised. It is solved a second time, linearised at
# its first answer, if their curvatures differ by more than this share of the proximal term's.
UNEVEN = 0.05
# A cut above a value proves nonconvexity once it is so by this many roundings, since an objective
# has many operations, and by this share of the tolerance.
NOISE_ROUNDINGS, ALLOWANCE = 64, 0.25
# What may belong to a region left behind, such as the concavity, decays by this at each step.
FORGETTING = 0.5
# The least downshift, in units of the proximal term. A trace of it keeps far cuts of a curved
# function from hiding its nonconvexity; a polyhedral function needs none.
SHIFT_CURVED, SHIFT_NONCONVEX = 0.003, 0.2

# The metric.

# Above this many variables its updates grow bolder, and it learns a diagonal as well.
CROWDED = 64
# The first calls use bent cuts and no metric: they cross many pieces, and their secants mislead.
# After them, the largest update that is allowed is the square of their count over `RAMP`.
EUCLIDEAN_CALLS, RAMP = 16, 3.0
# It aims at this multiple of the curvature seen, since the cuts model some of it already.
STIFFNESS = 3.0
# A secant across a kink can say anything, so one update changes the curvature by a factor in here.
SOFTEST, STIFFEST = 0.5, 4.0
# Slopes are averaged by this root, so that a unit shows, which is there at every call, and a spike
# in one call does not.
PERSISTENT = 0.25

# Units.

# Sizes that differ by this factor differ in kind.
DISPARITY = 1e4
# No variable is stretched by more at once. A slope may be small by accident, which the next call
# will tell, and curvature need not follow slope.
MOST_STRETCH = 1e3
# Units are unlike when the logarithms of the slopes spread by more than this, where those of a
# random vector spread by 1.1, or when one of them lies that many such spreads from the rest.
UNLIKE, OUTLIER = 1.5, 4.0
# A first step that is scaled to the start goes this share of the way to the origin, or to zero.
FIRST_SHARE = 0.3

# The proof.

# The default `atol` is aimed at as this share of the objective's size, where that is below one.
FINEST_ATOL = 1e-8
# Gradients either side of a curved kink can cancel a slope that is really there, by more the
# further apart they are. So a local proof is held to this share of the tolerance at most.
NONCONVEX_SHARE = 0.02
# An inexact oracle can feign falls as large as its error, so a proof may have this share of that.
INEXACT_SHARE = 0.5
# A local certificate speaks of at least this share of the variables' size.
LOCAL = 1e-3
# A run is stuck after this many calls, and one per cut, that improve neither value nor gap.
IDLE_CALLS = 60
# Each restart gives up this factor of what was aimed at beyond the tolerance.
EASING = 100.0

# Valleys.

# A healthy descent gains a digit within this many calls and two per variable. One whose falls over
# two such periods are within this ratio is crawling.
PERIOD, CRAWL = 20, 0.7
# The step size of a landing, times the walls' curvature. The slope found is off by about as much.
LANDING = 0.1
# A slope is the floor's, and no wall's, once the gradients cancel to this share of their size.
CANCELLING = 0.3
# A leap costs several calls, so it has to be this many times as long as a step could be.
LEAP = 10.0

# The attack on a proof.

# A point is near the centre if its value is within this many tolerances.
NEAR = 10.0
# A ray is so long that curvature shows by this many tolerances, and has this many tries at that.
RAY, RETRIES = 100.0, 4
# Its parts across the kinks, and along the flattest direction, outdo what they must by this factor.
# So does a kick, in the tolerances that it climbs in a valley.
MARGIN = 30.0
# A kick goes at least this share of the variables' size, since a saddle can be flat on top.
KICK = 0.1
# A solve has come back if it ends within this share of the kick.
RETURN = 0.3
# A run of more periods than this has crawled, and its answer gets a kick.
LONG_RUN = 10.0
# A kink is sharp if its concave side bends by this share of what its convex side does.
BALANCED = 0.7
# An audit replaces far cuts for this many calls. A run that has more of them has also had many more
# chances to see two cuts contradict each other.
AUDITS = 12

# Shapes.

# Faces are too dear once recent QPs have taken the work of this many pivots on a full working set.
DEAR = 70

# Sums.

# A round of pricing lets in at least this many cuts, and one for this many terms.
CANDIDATES = 32
# The rounds end once the cuts left out cost the step no more than this share of its promise.
UNSOLVED = 0.02
# A term is smooth along a step if the errors of its two cuts differ by this share of their sum.
EVEN = 0.1
# Terms in which so many kinks meet, on average, are beyond their own models.
TANGLED = 4

# Relations.

# A weight is to be this many times its multiplier at least, and a power of two.
HEADROOM = 1.25
# One that the step uses up is raised by this factor at a time.
RAISE = 4.0
# After a serious step it may be raised so often, just to get nearer to feasibility.
RAISES = 1
# In a step a weight falls by this factor, or by the root of its excess, but not below this share of
# the one that would make its relation as steep as the objective.
RELIEF, LIGHTEST = 8.0, 1 / 16
# A relation is smooth while its roughness, which decays by the second at each new cut, is below
# the first. That of a quadratic is zero, and that across a kink anything up to one.
SMOOTH, SMOOTHING = 0.2, 0.8
# Weights that have grown by this factor, while the violation has not halved, are of no use.
PRESSURE = 2.0**20
# A solve comes back from restoring feasibility this often, with weights so much heavier each time.
RETURNS, CAUTION = 2, 16.0
