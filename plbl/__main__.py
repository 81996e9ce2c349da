"""The demo, `python -m plbl`: one median regression with outliers, then a batch of them."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import plbl

_PROBLEMS, _ROWS, _VARIABLES = 1024, 200, 10


def _loss(weights: Array, features: Array, targets: Array) -> Array:
    return jnp.abs(features @ weights - targets).mean()


def _fit(features: Array, targets: Array) -> plbl.Solution:
    return plbl.minimize(_loss, jnp.zeros(_VARIABLES), args=(features, targets))


def _show(solve: Callable[..., plbl.Solution], *data: np.ndarray) -> plbl.Solution:
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        solution = jax.block_until_ready(solve(*data))
        seconds.append(time.perf_counter() - start)
    each = (
        f" ({1e6 * seconds[1] / solution.fun.size:.0f} us a problem)" if solution.fun.ndim else ""
    )
    print(solution)
    print(f"  time: {1e3 * seconds[1]:.1f} ms{each}, after {seconds[0]:.1f} s for the first call")
    return solution


def _main() -> int:
    rng = np.random.default_rng(0)
    truth = rng.normal(size=_VARIABLES)
    features = rng.normal(size=(_PROBLEMS, _ROWS, _VARIABLES))
    outliers = 100 * (rng.random((_PROBLEMS, _ROWS)) < 0.1)
    targets = features @ truth + (0.1 + outliers) * rng.normal(size=outliers.shape)

    print(f"Median regression: {_ROWS} rows, a tenth of them outliers, {_VARIABLES} variables\n")
    one = _show(_fit, features[0], targets[0])
    least_squares = np.linalg.lstsq(features[0], targets[0])[0]
    errors = [np.linalg.norm(weights - truth) for weights in (one.x, least_squares)]
    print(f"  distance to the true weights: {errors[0]:.3f} (least squares: {errors[1]:.3f})")

    print(f"\n{_PROBLEMS} such problems under jax.jit(jax.vmap(...))\n")
    batch = _show(jax.jit(jax.vmap(_fit)), features, targets)
    return 0 if one.success and batch.success.all() else 1


if __name__ == "__main__":
    with jax.enable_x64():
        raise SystemExit(_main())
