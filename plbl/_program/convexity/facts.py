"""What is known of an array as a function of ``x``, and how arithmetic changes it."""

import math
from dataclasses import dataclass, replace

from plbl._program.conditions import Condition, Sign, both, either
from plbl._program.norms import OTHER, Powers


@dataclass(frozen=True)
class Order:
    """An array that is sorted along ``axis``.

    Attributes:
        top: Each sum of its k largest entries is convex.
        bottom: Each sum of its k smallest entries is concave.
    """

    axis: int
    ascending: bool
    top: Condition
    bottom: Condition


@dataclass(frozen=True)
class Facts:
    """When each statement holds of every entry, on the convex set where that entry is not NaN.

    Attributes:
        powers: Its form as a sum of powers of convex magnitudes. By Minkowski's inequality its
            root of that degree is convex. With an infinite degree, its logarithm is.
        total: No logarithm or root has narrowed the set, so that a comparison meets no NaN.
    """

    convex: Condition = False
    concave: Condition = False
    nonnegative: Condition = False
    nonpositive: Condition = False
    powers: Powers = OTHER
    total: Condition = True
    order: Order | None = None

    @property
    def affine(self) -> Condition:
        return both(self.convex, self.concave)


def constant(sign: Sign) -> Facts:
    return Facts(True, True, *sign, Powers(math.inf, sign.nonnegative))


def summed(*terms: Facts) -> Facts:
    """Any sums of the terms' entries."""
    return Facts(
        both(*(term.convex for term in terms)),
        both(*(term.concave for term in terms)),
        both(*(term.nonnegative for term in terms)),
        both(*(term.nonpositive for term in terms)),
    )


def negated(f: Facts) -> Facts:
    return Facts(f.concave, f.convex, f.nonpositive, f.nonnegative)


def scaled(f: Facts, factor: Sign | Facts) -> Facts:
    """Any sums of the entries of ``f`` times those of a constant."""

    def signed(kept: Condition, swapped: Condition) -> Condition:
        return either(both(factor.nonnegative, kept), both(factor.nonpositive, swapped))

    affine = f.affine
    return Facts(
        either(affine, signed(f.convex, f.concave)),
        either(affine, signed(f.concave, f.convex)),
        signed(f.nonnegative, f.nonpositive),
        signed(f.nonpositive, f.nonnegative),
        Powers(f.powers.degree, both(factor.nonnegative, f.powers.valid)),
    )


def maximum(*pieces: Facts) -> Facts:
    """Maxima that each take in an entry of every piece."""
    nonnegative = either(*(piece.nonnegative for piece in pieces))
    return replace(summed(*pieces), concave=False, nonnegative=nonnegative)


def minimum(*pieces: Facts) -> Facts:
    return negated(maximum(*map(negated, pieces)))


def unless(unused: Condition, f: Facts) -> Facts:
    """An array that counts as zero if it goes unused."""
    statements = f.convex, f.concave, f.nonnegative, f.nonpositive
    convex, concave, nonnegative, nonpositive = (either(unused, each) for each in statements)
    return Facts(convex, concave, nonnegative, nonpositive)


def magnitude(f: Facts, exponent: float = 1, rounding: float = 0) -> Facts:
    """``|f| ** exponent``, for a positive exponent with the given relative error."""
    plain = either(f.affine, both(f.convex, f.nonnegative), both(f.concave, f.nonpositive))
    degree, valid = f.powers if f.powers.degree > 1 and f.powers.valid is not False else (1, plain)
    powers = Powers(degree * exponent, both(valid, degree * exponent >= 1 - rounding))
    return Facts(either(powers.valid, both(plain, exponent >= 1)), nonnegative=True, powers=powers)


def power(f: Facts, exponent: float, rounding: float = 0) -> Facts:
    if not 0 < exponent < math.inf:
        return Facts()
    if exponent == 1:
        return f
    size = magnitude(f, exponent, rounding)
    if exponent % 2 == 0:
        return size
    convex = both(f.nonnegative, size.convex)
    powers = Powers(size.powers.degree, both(f.nonnegative, size.powers.valid))
    if exponent % 2 == 1:
        concave = both(f.nonpositive, size.convex)
        return Facts(convex, concave, f.nonnegative, f.nonpositive, powers)
    # A fractional power is NaN at a negative number, but +inf at the -inf of a logarithm.
    convex = either(convex, both(f.affine, exponent > 1))
    concave = both(f.concave, f.total, exponent < 1)
    return Facts(convex, concave, True, False, powers, total=f.nonnegative)


def exponential(f: Facts) -> Facts:
    return Facts(f.convex, nonnegative=True, powers=Powers(math.inf, f.convex))


def logarithm(f: Facts) -> Facts:
    return Facts(both(f.powers.valid, f.powers.degree == math.inf), f.concave, total=f.nonnegative)
