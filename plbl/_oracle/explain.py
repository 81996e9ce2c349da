"""JAX's tracing errors, retold in terms of the objective."""

import contextlib
import linecache
import traceback
from collections.abc import Iterator

from jax import errors

_NEEDS_VALUE = (
    errors.ConcretizationTypeError,
    errors.TracerArrayConversionError,
    errors.TracerIntegerConversionError,
)
_NOT_THE_USER = ("jax", "numpy", "scipy", "plbl", "contextlib")


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Replace a failure to trace the objective by its cause, its remedy and the user's line."""
    try:
        yield
    except Exception as error:
        diagnosis = _diagnose(error)
        if diagnosis is None:
            raise
        cause, remedy = diagnosis
        raise TypeError(
            f"fun {cause}, so JAX cannot trace it. {remedy}; or return (f, g) from it, wrap it in "
            f"plbl.from_numpy and pass value_and_grad=True.{_place(error)}"
        ) from None


def _diagnose(error: Exception) -> tuple[str, str] | None:
    if isinstance(error, errors.TracerBoolConversionError):
        return (
            "uses Python control flow (if, while, max, min) on x or another traced value",
            "Use jnp.where, jnp.maximum or jax.lax.cond instead",
        )
    if isinstance(error, errors.NonConcreteBooleanIndexError):
        return (
            "indexes with a mask that depends on x or another traced value",
            "Use jnp.where(mask, values, 0) instead",
        )
    # Storing into a NumPy array wraps JAX's error in one of NumPy's.
    if isinstance(error, _NEEDS_VALUE) or isinstance(error.__cause__, _NEEDS_VALUE):
        return (
            "passes x or another traced value to NumPy or Python code that needs its value",
            "Write it with jax.numpy",
        )
    if isinstance(error, TypeError) and "JAX arrays are immutable" in str(error):
        return "assigns into an array in place", "Use y = y.at[i].set(v) instead"
    if isinstance(error, errors.UnexpectedTracerError):
        return (
            "keeps a traced value in a global, or in the closure of a custom derivative rule",
            "Pass that value as an argument of the function that uses it",
        )
    return None


def _place(error: Exception) -> str:
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _NOT_THE_USER:
            file = frame.f_code.co_filename
            return f"\n  At {file}:{line}: {linecache.getline(file, line).strip()}"
    return ""
