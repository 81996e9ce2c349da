import jax
import pytest
from jax._src import compiler

from benchmarks.problems.data import MissingError
from plbl._jax.compiling import compiler_options

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# Compiling is most of the tests' time, and optimising the machine code is two thirds of that.
jax.config.update("jax_disable_most_optimizations", True)
QUICK = compiler_options(quick=True)


def quickly(*arguments, env_options_overrides=None, **more):
    """JAX has no setting for XLA's options, and those of a plain call save a further third."""
    if jax.config.read("jax_disable_most_optimizations"):
        env_options_overrides = QUICK | (env_options_overrides or {})
    return usual_options(*arguments, env_options_overrides=env_options_overrides, **more)


usual_options, compiler.get_compile_options = compiler.get_compile_options, quickly


@pytest.fixture(autouse=True)
def optimisation(request):
    """Compile as for a user in the tests that are marked `optimised`."""
    marked = request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not marked)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """A test that reads third-party data skips where its file is absent."""
    try:
        return (yield)
    except MissingError as error:
        pytest.skip(str(error))
