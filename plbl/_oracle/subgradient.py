"""``jax.value_and_grad`` with gradients that are valid cuts."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from plbl._jax.pinning import pinned
from plbl._jax.tracers import is_plain
from plbl._oracle.calls import waits_for_host
from plbl._oracle.layout import Layout
from plbl._oracle.objective import Objective
from plbl._oracle.tracing import trace_objective

# Far enough that rounding inside the function cannot put the point back on a kink.
_NUDGE_ULPS = 256


def value_and_grad(fun: Callable[..., Any], has_aux: bool = False) -> Callable[..., Any]:
    """Like ``jax.value_and_grad``, but the gradient is a subgradient at kinks too.

    JAX's own can be NaN (a norm at zero), no subgradient (``relu(x) - relu(-x)`` at zero), or
    wrong once compiled (``jnp.max``). Here maxima select exactly one piece, and the gradient is
    taken a few hundred units in the last place away from ``x``, in a fixed direction. The value
    and ``aux`` are those at ``x`` itself, so ``fun`` is evaluated twice.

    Args:
        fun: ``fun(x, *args, **kwargs)`` returns a scalar. ``x`` may be a pytree.
        has_aux: Whether it returns ``(f, aux)``.

    Returns:
        A function of the same arguments that returns ``(f, g)``, or ``((f, aux), g)``.

    Example:
        >>> import jax.numpy as jnp, plbl
        >>> value, gradient = plbl.value_and_grad(jnp.linalg.norm)(jnp.zeros(3))
        >>> bool(jnp.isfinite(gradient).all())
        True
    """

    @functools.wraps(fun)
    @waits_for_host
    def wrapped(x: Any, /, *args: Any, **kwargs: Any) -> Any:
        objective, flat = trace_objective(
            fun, x, args, has_aux=has_aux, kwargs=kwargs, compare_rules=not is_plain()
        )
        value, aux, gradient = _evaluate(objective, flat)
        return ((value, aux) if has_aux else value), gradient

    return wrapped


@jax.jit
@pinned
def _evaluate(objective: Objective, x: Array) -> tuple[Array, Any, Any]:
    value, aux = objective.value(x)
    _, gradient, _ = objective(x + _nudge(objective.program.layout, lax.stop_gradient(x)))
    # On the edge of the domain the nudge may step outside it.
    gradient = lax.cond(jnp.isfinite(gradient).all(), lambda: gradient, lambda: objective(x)[1])
    return value, aux, objective.unravel(gradient)


def _nudge(layout: Layout, x: Array) -> Array:
    """A step relative to each entry. It is positive, since domains are so often ``x >= 0``."""
    eps = np.repeat([np.finfo(dtype).eps for dtype in layout.dtypes], layout.sizes)
    direction = np.random.default_rng(0).uniform(0.25, 2.0, eps.size)
    size = jnp.abs(x)
    # A zero has no scale of its own, so it borrows the vector's.
    borrowed = jnp.where(size.max() > 0, jnp.minimum(size.max(), 1), 1)
    return (_NUDGE_ULPS * eps * direction).astype(x.dtype) * jnp.where(size > 0, size, borrowed)
