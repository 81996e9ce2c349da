"""The composition rules prove what people write, and never a function that is not convex."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.experimental import sparse
from jax.nn import log_softmax, logsumexp, relu, softplus
from jax.numpy.linalg import eigvalsh, norm
from jax.scipy.special import xlogy
from jax.sharding import PartitionSpec as P

from benchmarks.problems.families import FAMILIES, VARIABLES
from benchmarks.problems.suite import PROBLEMS
from plbl import from_numpy
from plbl._jax import jaxprs
from plbl._oracle import trace_objective
from plbl._oracle.convexity import proves_convex
from plbl._program.convexity import is_convex
from plbl._program.graph import Graph

N = 4
_rng = np.random.default_rng(0)
A, Y = _rng.normal(size=(N, N)), _rng.normal(size=N)
POSITIVE, MIXED = np.array([0.5, 2, 0, 1]), np.array([1.0, -2, 0.5, 1])
MASK, INDEX = np.array([True, False, True, True]), np.array([2, 0, 0, 3])
X0 = np.ones(N)


def verdict(fun, *args, x0=X0):
    """The rules' own answer, with no exception turned into False."""
    closed, constants = jaxprs.hoist_constants(jax.make_jaxpr(fun)(x0, *args))
    return is_convex(Graph(closed), [*args, *constants])


def r(x):
    return A @ x - Y


def square(x):
    return x.reshape(2, 2)


def huber(z, delta, offset):
    return jnp.where(abs(z) <= delta, 0.5 * z**2, delta * (abs(z) - offset))


def with_wrong_slope(name, fun):
    def impostor(*inputs):
        return fun(*inputs)

    impostor.__name__ = impostor.__qualname__ = name
    wrapped = jax.custom_jvp(impostor)
    wrapped.defjvp(lambda primals, dots: (fun(*primals), -dots[0]))
    return wrapped


def through_a_reference(x):
    cell = jax.new_ref(jnp.ones(N))
    cell[...] = -abs(x)
    return jax.freeze(cell) @ abs(x)


CONVEX = {
    "constant": lambda x: jnp.sum(Y),
    "lasso": lambda x: 0.5 * r(x) @ r(x) + 0.1 * abs(x).sum(),
    "weighted squares": lambda x: (POSITIVE * r(x) * r(x)).mean(),
    "weighted deviations": lambda x: POSITIVE @ abs(r(x)),
    "negative times concave": lambda x: -POSITIVE @ jnp.minimum(x, 1),
    "total variation": lambda x: abs(jnp.diff(jnp.pad(x, 1))).sum(),
    "rearranged": lambda x: jnp.stack([x[::-1], jnp.cumsum(abs(x)), x[INDEX] ** 4]).T.max(),
    "updated": lambda x: abs(x.at[INDEX].add(x).at[0].set(1.0)).sum(),
    "segment maxima": lambda x: jax.ops.segment_max(x, INDEX % 2, 2).sum(),
    "convolved": lambda x: abs(jnp.convolve(x, MIXED)).sum(),
    "sparse": lambda x: abs(SPARSE @ x).sum(),
    "masked": lambda x: jnp.where(MASK, abs(A @ x - np.where(MASK, Y, np.nan)), 0).sum(),
    "squared hinge": lambda x: (relu(1 - MIXED * (A @ x)) ** 2).sum(),
    "clipped below": lambda x: jnp.clip(x, 0, jnp.inf).sum() + (jnp.clip(x, max=0) ** 2).sum(),
    "norms": lambda x: sum(norm(r(x), p) for p in (1, 1.5, 2, 3, np.inf)),
    "group norms": lambda x: norm(square(x), axis=1).sum() + norm(square(x)),
    "norm with mixed scales": lambda x: norm(MIXED * x),
    "smoothed norm": lambda x: jnp.sqrt(x @ x + 1e-3),
    "standard deviation": lambda x: jnp.std(r(x)),
    "barrier": lambda x: -jnp.log(1 - x @ x) - jnp.sqrt(x).sum(),
    "entropy": lambda x: x @ jnp.log(x) + xlogy(x, x / 2).sum() - xlogy(POSITIVE, x).sum(),
    "Poisson": lambda x: (jnp.exp(A @ x) - POSITIVE * (A @ x)).sum(),
    "logistic": lambda x: (softplus(r(x)) + jnp.logaddexp(x, Y) + jnp.log1p(jnp.exp(x))).sum(),
    "binary entropy": lambda x: optax.sigmoid_binary_cross_entropy(r(x), POSITIVE / 2).sum(),
    "logsumexp": lambda x: logsumexp(abs(x)) + logsumexp(square(x), 0, keepdims=True).sum(),
    "softmax": lambda x: -(square(POSITIVE) * log_softmax(square(x))).sum(),
    "labels": lambda x: optax.softmax_cross_entropy_with_integer_labels(square(x), INDEX[1:3])[0],
    "pinball by maximum": lambda x: jnp.maximum(0.3 * r(x), -0.7 * r(x)).sum(),
    "pinball by cases": lambda x: jnp.where(r(x) > 0, 0.3 * r(x), -0.7 * r(x)).sum(),
    "pinball by indicator": lambda x: (x * (0.3 - (x < 0).astype(float))).sum(),
    "Huber": lambda x: optax.huber_loss(A @ x, Y, delta=1.3).sum(),
    "Huber by cases": lambda x: huber(r(x), 1.3, 0.65).sum(),
    "top k": lambda x: lax.top_k(abs(r(x)), 2)[0].mean(),
    "sorted tail": lambda x: jnp.sort(x**2)[-2:].sum() - jnp.sort(x)[:2].sum(),
    "spread of eigenvalues": lambda x: eigvalsh(square(x))[-1] - eigvalsh(square(x)).min(),
    "matrix norms": lambda x: norm(square(x), 2) + norm(square(x), "nuc"),
    "full precision": lambda x: abs(jnp.dot(A, x, precision="F64_F64_F64")).sum(),
    "past the end": lambda x: abs(x[INDEX + 2] - x.at[INDEX - 6].get(mode="clip")).sum(),
    "case out of range": lambda x: lax.select_n(INDEX + 2, -abs(x), -abs(x), abs(x)).sum(),
    "calls": lambda x: jax.checkpoint(jax.jit(lambda z: POSITIVE @ abs(z)))(x),
    "mapped": lambda x: jax.vmap(lambda row: relu(row @ x) + softplus(row @ x))(A).sum(),
}
SPARSE = sparse.BCOO((MIXED, np.c_[np.arange(N), INDEX]), shape=(N, N))

UNPROVABLE = {
    "trimmed squares": lambda x: jnp.sort(r(x) ** 2)[:2].sum(),
    "median": lambda x: jnp.sort(x)[1:3].sum(),
    "second largest": lambda x: lax.top_k(x, 2)[0][1],
    "least of the top": lambda x: lax.top_k(x, 2)[0].min(),
    "alternate ranks": lambda x: jnp.sort(x)[1::2].sum(),
    "ranks of another axis": lambda x: jnp.sort(square(x), axis=0)[:, -1].min(),
    "sorted by a key": lambda x: lax.sort((x, abs(x)), num_keys=1)[1][-1],
    "sorted past NaN": lambda x: -jnp.sort(jnp.log(x))[0],
    "censored": lambda x: abs(jnp.maximum(A @ x, 0) - POSITIVE).sum(),
    "sphere": lambda x: abs(x @ x - 1),
    "squared sphere": lambda x: (x @ x - 1) ** 2,
    "mixed weights": lambda x: MIXED @ abs(x),
    "negative divisor": lambda x: (abs(x) / MIXED).sum(),
    "negative fill": lambda x: abs(abs(x).at[INDEX + 1].get(mode="fill", fill_value=-1).sum()),
    "minimum": lambda x: jnp.minimum(x @ x, abs(x - 1).sum()),
    "clipped": lambda x: jnp.clip(x, -1, 1).sum(),
    "clamped": lambda x: lax.clamp(-1.0, x, 1.0).sum(),
    "network": lambda x: abs(relu(A[:, :2] @ x[:2]) * x[2] - Y).sum(),
    "fixed output layer": lambda x: relu(A @ x) @ MIXED,
    "bilinear": lambda x: x @ x[::-1],
    "Gram matrix": lambda x: lax.dot_general(square(x), square(x), (((1,), (1,)), ((), ())))[0, 1],
    "outer product": lambda x: jnp.outer(x, x)[0, 1],
    "crossed product": lambda x: jnp.einsum("ij,ji", square(x), square(x)),
    "indefinite": lambda x: (MIXED * x) @ x,
    "cube": lambda x: (x**3).sum(),
    "reciprocal": lambda x: (1 / x).sum(),
    "inverse square": lambda x: (x**-2).sum(),
    "half norm": lambda x: norm(x, 0.5),
    "too deep a root": lambda x: (x @ x) ** 0.49,
    "root of a mixture": lambda x: jnp.sqrt(x @ x + abs(x[0])),
    "root of a negative fill": lambda x: jnp.sqrt((x**2).take(INDEX + 1, fill_value=-1).sum()),
    "root of a difference": lambda x: jnp.sqrt(x @ x - 1),
    "power outside a ball": lambda x: (x @ x - 1) ** 1.5,
    "Cauchy": lambda x: jnp.log1p(x**2).sum(),
    "log of a magnitude": lambda x: -jnp.log(abs(x)).sum(),
    "Gaussian": lambda x: jnp.exp(-(x @ x)),
    "entropy of a square": lambda x: xlogy(x**2, x**2).sum(),
    "softmax of convex": lambda x: -log_softmax(abs(x))[0],
    "shift not restored": lambda x: jnp.log(jnp.exp(x - x.max()).sum()),
    "shift across rows": lambda x: (
        jnp.log(jnp.exp(square(x) - square(x).max(1)[None]).sum(1)) + square(x).max(1)
    )[0],
    "concave kink": lambda x: jnp.where(x > 0, 0.3 * x, 0.7 * x).sum(),
    "jump": lambda x: jnp.where(x > 1, x, 0).sum(),
    "step": lambda x: jnp.where(x > 0, x + 1, -x).sum(),
    "kink of another": lambda x: jnp.where(x > 0, r(x), 0).sum(),
    "kink past NaN": lambda x: jnp.where(-jnp.log(x) > 0, -jnp.log(x), 0).sum(),
    "broken Huber": lambda x: huber(x, 1.0, 0.7).sum(),
    "negative Huber": lambda x: optax.huber_loss(x, delta=-1.0).sum(),
    "Huber of convex": lambda x: optax.huber_loss(x**2 - 1).sum(),
    "least eigenvalue": lambda x: eigvalsh(square(x))[0],
    "one triangle": lambda x: eigvalsh(square(x), symmetrize_input=False)[-1],
    "least singular value": lambda x: norm(square(x), -2),
    "moving index": lambda x: x[jnp.argmin(x)],
    "moving branch": lambda x: lax.cond(x[0] > 0, jnp.sum, jnp.max, x),
    "stopped": lambda x: abs(lax.stop_gradient(x)).sum(),
    "stopped weights": lambda x: lax.stop_gradient(abs(x)) @ abs(x),
    "integers": lambda x: x.astype(int).astype(float).sum(),
    "half precision": lambda x: x.astype(jnp.bfloat16).astype(float).sum(),
    "half-precision product": lambda x: lax.dot(
        *(jnp.astype(z, "float32") for z in (Y, x)), preferred_element_type=jnp.float16
    ).astype(float),
    "half-precision factors": lambda x: jnp.dot(Y, x, precision="BF16_BF16_F32"),
    "half-precision square": lambda x: jnp.dot(x, x, precision="F16_F16_F32"),
    "loose exponential": lambda x: lax.exp(x, accuracy=lax.Tolerance(rtol=0.1)).sum(),
    "applied in place": lambda x: x.at[INDEX].apply(jnp.sin).sum(),
    "negative padding value": lambda x: abs(jnp.pad(abs(x), 1, constant_values=-1).sum()),
    "case past the last": lambda x: lax.select_n(INDEX + 3, x, x, -abs(x)).sum(),
    "case before the first": lambda x: lax.select_n(INDEX - 4, -abs(x), x, x).sum(),
    "fixed case out of range": lambda x: lax.select_n(np.int32(-2), -abs(x), x, x).sum(),
    "complex": lambda x: (lax.complex(0 * x, x) ** 2).real.sum(),
    "another relu": lambda x: with_wrong_slope("relu", lambda z: jnp.maximum(z, 0))(x).sum(),
    "another logaddexp": lambda x: with_wrong_slope("logaddexp", jnp.logaddexp)(x, x).sum(),
    "reference": through_a_reference,
}


@pytest.mark.parametrize("name", CONVEX)
def test_proves(name):
    assert verdict(CONVEX[name])


@pytest.mark.parametrize("name", UNPROVABLE)
def test_does_not_prove(name):
    assert not verdict(UNPROVABLE[name])


@pytest.mark.parametrize("precision", ["default", "high", "highest"])
def test_an_accelerator_s_product_needs_full_precision(precision, monkeypatch):
    fun = lambda x: jnp.dot(Y.astype(x.dtype), x, precision=precision)
    assert verdict(fun, x0=np.float32(X0))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert verdict(fun)
    assert verdict(fun, x0=np.float32(X0)) == (precision == "highest")


def _data(rng):
    """Weights of one sign more often than not, so that many expressions are proved."""
    return rng.choice([abs, abs, lambda c: -abs(c), np.array])(rng.integers(-4, 5, N) / 2)


# Each takes two vectors that move and two of data.
OPERATIONS = [
    lambda u, v, c, d: u + v,
    lambda u, v, c, d: u - v,
    lambda u, v, c, d: -u,
    lambda u, v, c, d: u + c,
    lambda u, v, c, d: c * u,
    lambda u, v, c, d: u / (c + 0.25),
    lambda u, v, c, d: np.outer(c, d) @ u,
    lambda u, v, c, d: u * v,
    lambda u, v, c, d: c * u * u,
    lambda u, v, c, d: jnp.full(N, (c * u) @ u),
    lambda u, v, c, d: jnp.cumsum(u),
    lambda u, v, c, d: jnp.concatenate([u[:2], v[2:3], c[:1]]),
    lambda u, v, c, d: jnp.where(c > 0, u, v),
    lambda u, v, c, d: abs(u),
    lambda u, v, c, d: relu(u),
    lambda u, v, c, d: jnp.maximum(u, v),
    lambda u, v, c, d: jnp.minimum(u, v),
    lambda u, v, c, d: jnp.maximum(u, c),
    lambda u, v, c, d: jnp.minimum(u, c),
    lambda u, v, c, d: jnp.full(N, u.max()),
    lambda u, v, c, d: jnp.full(N, u.min()),
    lambda u, v, c, d: u**2,
    lambda u, v, c, d: u**3,
    lambda u, v, c, d: u**1.5,
    lambda u, v, c, d: u**0.4,
    lambda u, v, c, d: abs(u) ** abs(c),
    lambda u, v, c, d: jnp.sqrt(u),
    lambda u, v, c, d: jnp.sqrt(u**2 + c * v**2 + d),
    lambda u, v, c, d: jnp.full(N, norm(u, 3)),
    lambda u, v, c, d: jnp.exp(u / 4),
    lambda u, v, c, d: jnp.log(u),
    lambda u, v, c, d: jnp.log1p(u),
    lambda u, v, c, d: u * jnp.log(u),
    lambda u, v, c, d: jnp.logaddexp(u, v),
    lambda u, v, c, d: jnp.full(N, logsumexp(u)),
    lambda u, v, c, d: log_softmax(u),
    lambda u, v, c, d: jnp.where(u > 0, c * u, d * u),
    lambda u, v, c, d: optax.huber_loss(u, delta=c),
    lambda u, v, c, d: jnp.full(N, lax.top_k(u, 2)[0].sum()),
    lambda u, v, c, d: jnp.full(N, jnp.sort(u)[:2].sum()),
]


def random_function(rng):
    """A few operations on ``x`` and on each other's results, and then a weighted sum."""
    steps = [
        (rng.choice(OPERATIONS), rng.integers(count + 2), _data(rng), _data(rng))
        for count in range(rng.integers(1, 5))
    ]
    weights = rng.choice([-1, 1, 1]) * np.eye(N)[rng.integers(N)] + rng.choice([0, 0.5])

    def fun(x):
        values = [r(x), x]
        for operation, other, c, d in steps:
            values.append(operation(values[-1], values[other], c, d))
        return values[-1] @ weights

    return fun


def violation(fun, rng, count=128):
    """The worst relative breach of midpoint convexity or of a cut, where the values are finite."""
    ends = rng.normal(size=(2, count, N)) * rng.choice([0.3, 1, 3], (count, 1))
    ends[:, ::2] = abs(ends[:, ::2])
    ends[:, ::3] = ends[:, ::3].round()
    points = jnp.asarray(np.concatenate([*ends, ends.mean(axis=0)]))
    # Without jit, all the functions share a few compiled kernels.
    values, gradients = map(np.asarray, jax.vmap(jax.value_and_grad(fun))(points))
    (a, b, middle), slopes = values.reshape(3, count), gradients[:count]
    with np.errstate(all="ignore"):
        # Beyond this size an exponential's rounding hides everything else.
        inside = (abs(a) < 1e8) & (abs(b) < 1e8)
        rise = (slopes * (ends[1] - ends[0])).sum(axis=1)
        chord = np.where(np.isnan(middle), np.inf, middle - (a + b) / 2)
        cut = np.where(np.isfinite(rise), a + rise - b, 0)
        return np.max(np.maximum(chord, cut) / (1 + abs(a) + abs(b)), where=inside, initial=0)


def test_random_expressions_that_are_proved_are_convex():
    proved = 0
    for seed in range(120):
        rng = np.random.default_rng(seed)
        fun = random_function(rng)
        if verdict(fun):
            proved += 1
            assert violation(fun, rng) < 1e-9, seed
    assert proved >= 25


@pytest.mark.parametrize("name", ["sphere", "mixed weights", "concave kink", "stopped"])
def test_the_numerical_check_can_fail(name):
    assert violation(UNPROVABLE[name], np.random.default_rng(0)) > 1e-3


# These are convex through cancellation, a positive definite matrix, or cases that join smoothly.
BEYOND_THE_RULES = {"Wolfe", "Rosen-Suzuki", "Maxquad"}


@pytest.mark.parametrize("name", PROBLEMS)
def test_standard_problems(name):
    problem = PROBLEMS[name]
    # The literature lists Steiner2 as nonconvex, but it is a sum of distances.
    expected = (problem.convex or name == "Steiner2") and name not in BEYOND_THE_RULES
    assert bool(verdict(problem.fun, x0=problem.x0)) == expected


@pytest.mark.parametrize("name", FAMILIES)
def test_families_are_proved_whatever_their_data(name):
    family = FAMILIES[name]
    data = [batch[0] for batch in family.draw(np.random.default_rng(0), 1)]
    assert verdict(family.fun, *data, x0=np.zeros(VARIABLES)) is True


def test_a_long_program_needs_no_deep_recursion_and_few_tests_of_its_data():
    def chain(x, weight):
        for _ in range(400):
            x = lax.max(lax.mul(weight, x), 0.0)
        return x.sum()

    closed = jax.make_jaxpr(chain)(X0, 1.0)
    check = jax.make_jaxpr(lambda weight: is_convex(Graph(closed), [weight]))(1.0)
    assert 0 < len(check.eqns) < 10


def proved(fun, *args, **options):
    return proves_convex(trace_objective(fun, X0, args, **options)[0])


def penalised(x, weight):
    return abs(r(x)).sum() + weight * abs(x).max()


class TestObjective:
    def test_the_structure_alone_gives_a_python_bool(self):
        assert proved(lambda x: 2 * jnp.max(r(x))) is True
        assert proved(lambda x: jnp.sin(x).sum()) is False

    def test_aux_may_be_anything(self):
        assert proved(lambda x: (x @ x, jnp.sin(x)), has_aux=True) is True

    def test_variables_may_be_a_pytree(self):
        x0 = {"w": jnp.ones(N, "float32"), "b": 0.0}
        objective, _ = trace_objective(lambda p: abs(p["w"] + p["b"]).mean(), x0)
        assert proves_convex(objective) is True

    def test_given_gradients_and_host_calls_are_unproved(self):
        assert proved(lambda x: (x @ x, 2 * x), value_and_grad=True) is False
        assert proved(from_numpy(lambda x: (x @ x, 2 * x))) is False

    def test_each_member_of_a_batch_has_its_own_verdict(self):
        verdicts = jax.jit(jax.vmap(lambda weight: proved(penalised, weight)))
        assert verdicts(jnp.array([1, -1, 0, jnp.nan])).tolist() == [True, False, True, False]

    def test_inside_shard_map(self):
        def fun(x, weight):
            pinball = jnp.where(x > 0, weight * x, (weight - 1) * x)
            return penalised(x, weight) + (pinball + relu(x) + softplus(x)).sum() + norm(x)

        mesh = jax.make_mesh((1,), ("d",), axis_types=(jax.sharding.AxisType.Auto,))
        local = lambda weights: proved(fun, weights[0])[None]
        mapped = jax.jit(jax.shard_map(local, mesh=mesh, in_specs=P("d"), out_specs=P("d")))
        assert [bool(mapped(jnp.array([weight]))[0]) for weight in (0.5, -0.5)] == [True, False]

    def test_a_switch_has_the_verdict_of_the_branch_taken(self):
        fun = lambda x, index: lax.switch(index, [jnp.max, jnp.min, norm], x)
        verdicts = jax.jit(jax.vmap(lambda index: proved(fun, index)))(jnp.arange(-1, 4))
        assert verdicts.tolist() == [True, True, False, True, True]

    @pytest.mark.parametrize("wrap", [lambda fun: fun, jax.jit])
    def test_data_in_a_closure_changes_the_verdict_and_not_the_program(self, wrap):
        def objective(weights):
            return trace_objective(wrap(lambda x: weights @ abs(x)), X0)[0]

        good, bad = objective(POSITIVE), objective(MIXED)
        assert good.program == bad.program
        assert len(good.params) == 1
        assert jax.jit(proves_convex)(good)
        assert not jax.jit(proves_convex)(bad)

    def test_programs_that_are_rewritten_alike_but_judged_apart_differ(self):
        def by_selection(x):
            a, b = x[0], x[1]
            return lax.select(lax.le(a, b) | lax.ne(b, b), b, a)

        funs = by_selection, lambda x: lax.max(x[0], x[1])
        first, second = (trace_objective(fun, X0)[0] for fun in funs)
        assert (proves_convex(first), proves_convex(second)) == (False, True)
        assert first.program != second.program

    def test_no_loop_is_run_for_a_proof(self):
        endless = lambda w: lax.while_loop(lambda w: w > -1, lambda w: 2 * w, w)
        branches = lambda x, w: abs(x).sum(), lambda x, w: endless(w) * abs(x).sum()
        fun = lambda x, index: lax.switch(index, branches, x, 1.0)
        assert [bool(proved(fun, np.int32(index))) for index in (0, 1)] == [True, False]

    def test_effects_are_not_repeated(self):
        calls = []

        def fun(x, weight):
            jax.debug.callback(calls.append, weight)
            return penalised(x, weight)

        assert proved(fun, 1.0)
        jax.effects_barrier()
        assert not calls
