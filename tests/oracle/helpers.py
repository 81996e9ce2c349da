import jax
import numpy as np

from plbl._oracle import trace_objective


@jax.jit
def call(objective, x):
    return objective(x)


def cut(fun, x, *args, **options):
    """The compiled value and flat gradient at ``x``."""
    objective, flat = trace_objective(fun, x, args, **options)
    value, gradient, _ = call(objective, flat)
    return np.asarray(value), np.asarray(gradient)


def cuts(fun, points, *args, **options):
    """The values and gradients at each row of ``points``, compiled as one batch."""
    objective, _ = trace_objective(fun, points[0], args, **options)
    values, gradients, _ = jax.jit(jax.vmap(objective))(points)
    return np.asarray(values), np.asarray(gradients)


def central_differences(fun, x, step=1e-6):
    x = np.asarray(x, float)
    return np.array([(fun(x + e) - fun(x - e)) / (2 * step) for e in step * np.eye(x.size)])
