"""Differentiable functions from all over JAX, each of a vector of six numbers between 0 and 1."""

import jax
import jax.numpy as jnp
import jax.scipy as jsp
import numpy as np
from jax import lax, nn
from jax.ad_checkpoint import checkpoint_name
from jax.experimental import ode, sparse
from jax.scipy import cluster, integrate, interpolate, ndimage, signal, special, stats
from jax.scipy.spatial.transform import Rotation

RNG = np.random.default_rng(0)
MIX = RNG.normal(size=(16, 6))
MASK = np.array([True, False, True, True, False, True])
INDEX = np.array([0, 2, 2, 1, 0, 2])
GRID = np.linspace(0, 1, 6)


def square(x):
    return (MIX @ x).reshape(4, 4)


def definite(x):
    return square(x) @ square(x).T + np.eye(4)


def tall(x):
    return square(x)[:, :3]


def complexes(x):
    return lax.complex(x, x[::-1] - 0.5)


def named(module, names, call):
    """`call(function, x)` for each of the module's functions in `names`."""
    prefix = module.__name__.removeprefix("jax.").removeprefix("_src.")
    return {
        f"{prefix}.{name}": lambda x, name=name: call(getattr(module, name), x)
        for name in names.split()
    }


NUMPY = {
    **named(
        jnp,
        """abs arccos arcsin arcsinh arctan arctanh cbrt ceil cos cosh deg2rad exp exp2 expm1 fabs
        i0 log log10 log1p log2 nan_to_num reciprocal round sign sin sinc sinh sqrt square tan tanh
        amax amin average cumprod cumsum diff ediff1d flip gradient mean median nancumprod nancumsum
        nanmax nanmean nanmedian nanmin nanprod nanstd nansum nanvar poly polyder polyint prod ptp
        sort sort_complex std trapezoid unwrap vander var modf frexp""",
        lambda f, x: f(x),
    ),
    **named(
        jnp,
        """arctan2 convolve copysign correlate corrcoef cov divide float_power fmax fmin fmod
        heaviside hypot kron logaddexp logaddexp2 maximum minimum outer polymul polyval power
        remainder polydiv""",
        lambda f, x: f(x, x[::-1] ** 2 + 0.1),
    ),
    **{
        f"numpy.complex_{name}": lambda x, name=name: getattr(jnp, name)(complexes(x))
        for name in ["abs", "angle", "log", "sqrt", "tanh", "std", "prod", "cumprod"]
    },
    **named(jnp, "quantile nanquantile percentile", lambda f, x: f(x, x[0])),
    "numpy.clip": lambda x: jnp.clip(x, x[0] / 2, x[1] + 0.3),
    "numpy.interp": lambda x: jnp.interp(x, jnp.sort(x**2), jnp.sin(x)),
    "numpy.pad": lambda x: [jnp.pad(x, 2, mode) for mode in ("maximum", "median", "linear_ramp")],
    "numpy.piecewise": lambda x: jnp.piecewise(x, [x < 0.5], [jnp.sqrt, jnp.log]),
    "numpy.select": lambda x: jnp.select([x < 0.3, x < 0.6], [jnp.log(x), 1 / x], jnp.exp(x)),
    "numpy.polyfit": lambda x: jnp.polyfit(x, jnp.exp(x), 2),
    "numpy.histogram": lambda x: jnp.histogram(x, 3, weights=x**2, density=True),
    "numpy.max_where": lambda x: jnp.max(jnp.log(x), where=MASK, initial=-9.0),
    "numpy.partition": lambda x: jnp.partition(jnp.exp(x), 2),
    "numpy.geomspace": lambda x: jnp.geomspace(x[0], 1 + x[1], 4),
    "numpy.accumulate": lambda x: jnp.maximum.accumulate(jnp.log(x)),
    "numpy.at": lambda x: [
        getattr(x.at[INDEX], name)(jnp.sqrt(x[::-1])) for name in ("add", "max", "min")
    ],
    **named(jnp.fft, "fft ifft rfft irfft hfft", lambda f, x: f(x)),
}

LINEAR_ALGEBRA = {
    **named(
        jnp.linalg,
        "det slogdet inv pinv qr cond svdvals eigvals matrix_norm vector_norm",
        lambda f, x: f(square(x)),
    ),
    **named(jnp.linalg, "cholesky eigh eigvalsh", lambda f, x: f(definite(x))),
    **named(jnp.linalg, "solve lstsq", lambda f, x: f(square(x), x[:4])),
    "numpy.linalg.svd": lambda x: jnp.linalg.svd(tall(x), full_matrices=False),
    "numpy.linalg.small_det": lambda x: [jnp.linalg.det(square(x)[:n, :n]) for n in (2, 3)],
    "numpy.linalg.complex_det": lambda x: jnp.linalg.det(lax.complex(square(x), definite(x))),
    "numpy.linalg.matrix_power": lambda x: jnp.linalg.matrix_power(square(x), -2),
    **named(jsp.linalg, "det inv expm lu lu_factor qr", lambda f, x: f(square(x))),
    "scipy.linalg.polar": lambda x: jsp.linalg.polar(square(x), method="svd"),
    "scipy.linalg.cho_solve": lambda x: jsp.linalg.cho_solve(
        jsp.linalg.cho_factor(definite(x)), x[:4]
    ),
    **named(jsp.linalg, "solve solve_triangular", lambda f, x: f(definite(x), x[:4])),
    **named(jsp.sparse.linalg, "cg gmres bicgstab", lambda f, x: f(definite(x), x[:4], tol=1e-13)),
    "lax.tridiagonal_solve": lambda x: lax.linalg.tridiagonal_solve(
        x.at[0].set(0), 3 + x, x.at[-1].set(0), x[:, None]
    ),
}

SCIPY = {
    **named(
        special,
        """digamma entr erf erfc erfinv exp1 expi expit factorial fresnel gamma gammaln i0 i0e i1
        i1e log_ndtr logit logsumexp log_softmax ndtr ndtri softmax spence sici""",
        lambda f, x: f(x),
    ),
    **named(
        special,
        "beta betaln gammainc gammaincc kl_div poch rel_entr xlog1py xlogy",
        lambda f, x: f(x, x[::-1] ** 2 + 0.1),
    ),
    "scipy.special.betainc": lambda x: special.betainc(2.0, 3.0, x),
    "scipy.special.expn": lambda x: special.expn(2, x[0]),
    "scipy.special.hyp1f1": lambda x: special.hyp1f1(x[0], 1 + x[1], x[2]),
    "scipy.special.hyp2f1": lambda x: special.hyp2f1(x[0], x[1], 2 + x[2], x[3] / 2),
    "scipy.special.multigammaln": lambda x: special.multigammaln(2 + x, 3),
    "scipy.special.polygamma": lambda x: special.polygamma(2, x),
    "scipy.special.zeta": lambda x: special.zeta(2.5, x),
    "scipy.special.logsumexp_where": lambda x: special.logsumexp(x, b=x[::-1], where=MASK),
    **named(
        stats,
        "cauchy expon laplace logistic norm uniform",
        lambda law, x: (law.logpdf(x, -x[0], 2 + x[1]), law.cdf(x, -x[0], 2 + x[1])),
    ),
    **named(
        stats,
        "chi2 gamma gennorm pareto t vonmises wrapcauchy",
        lambda law, x: law.logpdf(1 + x, x[0]),
    ),
    # jax 0.12 cannot differentiate their densities in the scale.
    **named(stats, "gumbel_l gumbel_r", lambda law, x: law.logcdf(x, -x[0], 2 + x[1])),
    **named(stats, "bernoulli geom poisson", lambda law, x: law.logpmf(1.0, x)),
    **named(stats, "binom nbinom", lambda law, x: law.logpmf(2.0, 5.0, x)),
    "scipy.stats.beta": lambda x: stats.beta.logpdf(x, 1 + x[0], 2 + x[1]),
    "scipy.stats.dirichlet": lambda x: stats.dirichlet.logpdf(x / x.sum(), 1 + x),
    "scipy.stats.truncnorm": lambda x: stats.truncnorm.logpdf(x, -x[0], 1 + x[1]),
    "scipy.stats.multivariate_normal": lambda x: stats.multivariate_normal.logpdf(
        x[:4], x[2:], definite(x)
    ),
    "scipy.stats.gaussian_kde": lambda x: stats.gaussian_kde(x).logpdf(GRID),
    "scipy.stats.sem": stats.sem,
    **named(signal, "convolve correlate fftconvolve", lambda f, x: f(x, x[:3] ** 2)),
    "scipy.signal.detrend": signal.detrend,
    "scipy.signal.welch": lambda x: signal.welch(MIX @ x, nperseg=8),
    "scipy.fft.dct": jsp.fft.dct,
    "scipy.cluster.vq": lambda x: cluster.vq.vq(square(x), definite(x)),
    "scipy.integrate.trapezoid": lambda x: integrate.trapezoid(x, x**2),
    "scipy.ndimage.map_coordinates": lambda x: ndimage.map_coordinates(square(x), [x, 2 * x], 1),
    "scipy.interpolate": lambda x: interpolate.RegularGridInterpolator([GRID], x**2)(x[:, None]),
    "scipy.rotation": lambda x: (
        Rotation.from_rotvec(x[:3]) * Rotation.from_euler("xyz", x[3:])
    ).as_rotvec(),
}

NETWORKS = {
    **named(
        nn,
        """celu elu gelu glu hard_sigmoid hard_silu hard_tanh leaky_relu log_sigmoid log_softmax
        logmeanexp mish relu relu6 selu sigmoid silu soft_sign softmax softplus sparse_plus
        sparse_sigmoid squareplus standardize""",
        lambda f, x: f(4 * x - 2),
    ),
    "nn.log1mexp": nn.log1mexp,
    "nn.softmax_where": lambda x: nn.softmax(x, where=MASK),
    "nn.log_softmax_where": lambda x: nn.log_softmax(x, where=MASK)[MASK],
    "nn.standardize_where": lambda x: nn.standardize(x, where=MASK),
    "nn.attention": lambda x: nn.dot_product_attention(*[square(x)[:, None]] * 3, is_causal=True),
    "lax.max_pool": lambda x: lax.reduce_window(x, -np.inf, lax.max, (2,), (2,), "VALID"),
    "lax.cumlogsumexp": lax.cumlogsumexp,
    "lax.top_k": lambda x: lax.top_k(jnp.log(x), 2),
    "image.resize": lambda x: jax.image.resize(square(x), (3, 5), "cubic"),
    "random.gamma": lambda x: jax.random.gamma(jax.random.key(0), 1 + x[0]),
    "random.truncated": lambda x: jax.random.truncated_normal(jax.random.key(0), -x, x),
}


def with_tangent(rule):
    """A logarithm whose custom rule is `rule(x, tangent)`."""
    function = jax.custom_jvp(jnp.log)
    function.defjvps(lambda dot, _, x: rule(x, dot))
    return function


def masked(x, dot):
    return jnp.where(x > 0.4, dot / x, jnp.sqrt(x) * dot)


def with_cotangent(symbolic_zeros):
    function = jax.custom_vjp(jnp.multiply)
    if symbolic_zeros:
        forward = lambda a, b: (a.value * b.value, (b.value, a.value if b.perturbed else None))
    else:
        forward = lambda a, b: (function(a, b), (b, a))
    backward = lambda kept, ct: tuple(None if k is None else masked(k, ct) for k in kept)
    function.defvjp(forward, backward, symbolic_zeros=symbolic_zeros)
    return function


def cube_root(x):
    newton = lambda f, y: lax.fori_loop(0, 20, lambda _, y: y - f(y) / (3 * y**2), y)
    return lax.custom_root(lambda y: y**3 - x, jnp.ones(6), newton, lambda g, y: y / g(jnp.ones(6)))


def through_a_reference(x):
    cell = jax.new_ref(jnp.log(x))
    cell[0] += x[1]
    return cell[...]


WEIGHED = jax.jit(lambda x: jnp.where(MASK, jnp.log(x + GRID), x))
CONSTRUCTS = {
    "jvp": with_tangent(masked),
    "jvp with a maximum": with_tangent(lambda x, dot: jnp.maximum(1 / x, 2) * dot),
    "jvp with a loop": with_tangent(lambda x, dot: lax.map(lambda a: masked(*a), (x, dot))),
    "jvp with a branch": with_tangent(lambda x, dot: lax.cond(x[0] > 0.5, masked, masked, x, dot)),
    "jvp with a checkpoint": with_tangent(jax.checkpoint(masked)),
    "jvp with a discarded loop": with_tangent(
        lambda x, dot: jnp.where(MASK, lax.map(lambda a: masked(*a), (x, dot)), dot)
    ),
    "jvp with a routed tangent": with_tangent(
        lambda x, dot: jnp.where(MASK, jnp.cumsum(dot / x)[INDEX], 0)
    ),
    "jvp in a loop": lambda x: lax.map(with_tangent(masked), x),
    "jvp in a jvp": with_tangent(lambda x, dot: jax.jvp(with_tangent(masked), (x,), (dot,))[1]),
    "vjp": lambda x: with_cotangent(False)(x, x[::-1]),
    "vjp with symbolic zeros": lambda x: with_cotangent(True)(x, GRID + 1),
    "custom_gradient": jax.custom_gradient(lambda x: (jnp.log(x), lambda ct: masked(x, ct))),
    "custom_root": cube_root,
    "gradient": jax.grad(lambda x: jnp.linalg.det(square(x)) + jnp.i0(x).max()),
    "hessian": jax.hessian(lambda x: nn.softmax(x, where=MASK)[0]),
    "checkpoint": jax.checkpoint(lambda x: jnp.where(MASK, jnp.log(x), x.max())),
    "checkpoint with a policy": lambda x: jax.checkpoint(
        lambda x: checkpoint_name(jnp.log(x), "log").max(),
        policy=jax.checkpoint_policies.save_only_these_names("log"),
    )(x),
    "constants in a checkpoint": jax.checkpoint(WEIGHED),
    "constants in a loop": lambda x: lax.map(WEIGHED, jnp.stack([x, x**2])),
    "constants in a branch": lambda x: lax.cond(x[0] > 0.5, WEIGHED, jnp.exp, x),
    "switch": lambda x: lax.switch(x.argmax(), [jnp.log, jnp.sqrt, WEIGHED], x),
    "select_n": lambda x: lax.select_n(INDEX.astype(np.int32), jnp.log(x), 1 / x, x),
    "associative_scan": lambda x: lax.associative_scan(jnp.logaddexp, x),
    "reduce": lambda x: lax.reduce(x, 0.0, lambda a, b: jnp.maximum(a, b) + a * b, (0,)),
    "platform_dependent": lambda x: lax.platform_dependent(x, cpu=jnp.log, default=jnp.log),
    "optimization_barrier": lambda x: lax.optimization_barrier((jnp.log(x), INDEX)),
    "odeint": lambda x: ode.odeint(lambda y, t, a: -a * y, x[:3], GRID[:2], x[3:]),
    "sparse": lambda x: sparse.BCOO((jnp.log(x), np.c_[INDEX, INDEX[::-1]]), shape=(3, 6)) @ x,
    "reference": through_a_reference,
}

PROGRAMS = NUMPY | LINEAR_ALGEBRA | SCIPY | NETWORKS | CONSTRUCTS


def real_numbers(result):
    leaves = [jnp.ravel(a) for a in jax.tree.leaves(result) if jnp.issubdtype(a.dtype, jnp.inexact)]
    parts = [(a.real, a.imag) if jnp.iscomplexobj(a) else (a,) for a in leaves]
    return jnp.concatenate([part.astype(float) for pair in parts for part in pair])


def as_objective(program):
    """A weighted sum of the results, through a selection, so that each of them gets guarded."""

    def objective(x):
        numbers = real_numbers(program(x))
        return jnp.where(numbers > -1e30, numbers, 0) @ np.cos(np.arange(numbers.size))

    return objective
