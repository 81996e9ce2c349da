"""A problem that has been checked and flattened, and the two ways to solve it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from plbl import _implicit
from plbl._api import inputs
from plbl._api.solution import Multipliers, Solution
from plbl._core.feasible.parameters import Constraint
from plbl._jax import room
from plbl._jax.jaxprs import SOLVE
from plbl._jax.pinning import pinned
from plbl._jax.pytrees import pytree
from plbl._jax.tracers import is_at_hand, is_plain, primals_of, untransformed
from plbl._loop import driver, stepwise
from plbl._loop.driver import Options, Outcome
from plbl._loop.warm_start import State
from plbl._methods.adaptive import AdaptiveLevel
from plbl._methods.base import Method
from plbl._oracle import Objective
from plbl._oracle.arrays import copied
from plbl._oracle.convexity import proves_convex
from plbl._oracle.layout import Layout


@pytree
class Task:
    """A checked problem over a flat vector, with every array that it reads among its leaves."""

    objective: Objective
    constraint: Constraint | None
    method: Method
    start: Array
    options: Options
    warm_start: State | None


def prepare(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    *,
    method: Method | None = None,
    constraint: Any = None,
    value_and_grad: bool = False,
    has_aux: bool = False,
    terms: bool = False,
    callback: Callable[[Any], Any] | None = None,
    max_seconds: Any = None,
    inequalities: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    ctol: Any = None,
    warm_start: State | None = None,
    kwargs: dict[str, Any] | None = None,
    **settings: Any,
) -> Task:
    method = AdaptiveLevel() if method is None else method
    inputs.check_method(method)
    form: dict[str, Any] = {
        "value_and_grad": value_and_grad,
        "has_aux": has_aux,
        "terms": bool(terms),
    }
    given = fun, x0, args, constraint, inequalities, equalities
    objective, start, constraint = inputs.trace(*given, **form, kwargs=kwargs)
    inputs.check_warm_start(warm_start, start)
    monitor = inputs.monitor(callback, max_seconds, objective.layout)
    options = inputs.options(start, **settings)
    options = inputs.suited(replace(options, monitor=monitor), objective, ctol)
    inputs.check_support(method, options)
    cuts = method._buffer_size(start.size, objective.aux_shape)
    inputs.check_memory(cuts, objective, start, options.history)
    return Task(objective, constraint, copied(method), start, options, copied(warm_start))


def _compiled_as_solve(function: Callable[[Task], Solution]) -> Callable[[Task], Any]:
    """`jax.jit`, under the name by which an objective that holds a solve leaves it alone."""
    function.__name__ = SOLVE
    compiled: Any = jax.jit(pinned(function))
    room.on_release(compiled.clear_cache)
    return compiled


def perform(task: Task) -> Solution:
    """As one program under a transformation, and otherwise a turn at a time."""
    room.make()
    if not is_at_hand(task):
        return _as_one_program(task)
    known, layout = primals_of(task), task.objective.layout
    domain = _domain(task.constraint, layout, known.start)
    with untransformed():
        convex, always = _convexity(known.objective)
        # A small turn serves every objective. A large one is worth having in a leaner form too.
        always = always is not None and known.start.size > stepwise.QUICK_DIMENSION
        options = replace(known.options, convex=convex, always_convex=always)
        given = known.objective, primals_of(domain), known.method, known.start, options
        try:
            outcome = stepwise.solve(*given, known.warm_start)
        except stepwise.Aborted as aborted:
            raise _with_solution(
                aborted.error, _solution_of(task.objective, aborted.outcome)
            ) from (aborted.error.__cause__)
    if not is_plain():
        problem = _implicit.Problem(task.objective, domain)
        outcome = _implicit.attach(problem, known.method, options, outcome, in_steps=True)
    return _solution_of(task.objective, outcome)


def _solution_of(objective: Objective, outcome: Outcome) -> Solution:
    stateless = replace(outcome, state=None)  # type: ignore[arg-type]
    solution: Solution = _solution_apart(*_layouts(objective), stateless)
    return replace(solution, state=outcome.state)


def _with_solution(error: BaseException, solution: Solution) -> BaseException:
    vars(error)["solution"] = solution
    error.add_note(
        f"plbl had reached f = {solution.fun:.8g} in {solution.nfev} oracle calls. This "
        "exception's `solution` holds the best point, and a state to resume from."
    )
    return error


@_compiled_as_solve
def _as_one_program(task: Task) -> Solution:
    room.note_growth()
    objective, start = task.objective, task.start
    domain = inputs.domain_of(task.constraint, objective.layout, start)
    convex = proves_convex(objective)
    options = replace(task.options, convex=jnp.asarray(convex), always_convex=convex is True)
    fixed = lax.stop_gradient((objective, domain, task.method, start, options, task.warm_start))
    problem, outcome = _implicit.Problem(objective, domain), driver.solve(*fixed)
    outcome = _implicit.attach(problem, fixed[2], fixed[4], outcome, in_steps=False)
    return _solution(*_layouts(objective), outcome)


def _layouts(objective: Objective) -> tuple[Layout, Layout | None, Layout | None]:
    """Those of `x`, of the inequalities and of the equalities."""
    results = {part.equal: part.result for part in objective.program.parts}
    return objective.layout, results.get(False), results.get(True)


def _solution(
    layout: Layout, below: Layout | None, equal: Layout | None, outcome: Outcome
) -> Solution:
    report, history, unravel = outcome.report, outcome.history, layout.unravel
    answer, certificate = report.answer, report.certificate
    if history is not None and history.x is not None:
        history = replace(history, x=unravel(history.x), gradient=unravel(history.gradient))
    prices = answer.point[:0] if report.prices is None else report.prices
    first, second = jnp.split(prices, [prices.size - (sum(equal.sizes) if equal else 0)])
    return Solution(
        x=unravel(answer.point),
        fun=answer.value,
        status=outcome.status,
        nfev=outcome.nfev,
        certificate=replace(
            certificate, x=unravel(certificate.x), points=unravel(certificate.points)
        ),
        aux=answer.aux,
        aux_average=report.bundle.average_aux(report.multipliers[: report.bundle.size], answer.aux),
        info=report.info,
        history=history,
        state=outcome.state,
        violation=answer.violation,
        multipliers=Multipliers(below and below.unravel(first), equal and equal.unravel(second)),
        _cause=report.cause,
    )


@jax.jit
def _convexity(objective: Objective) -> tuple[Array, tuple[()] | None]:
    """Whether it is proved convex; and None, unless that holds for any data."""
    convex = proves_convex(objective)
    return jnp.asarray(convex), () if convex is True else None


_domain = jax.jit(pinned(inputs.domain_of), static_argnums=1)
_solution_apart = jax.jit(pinned(_solution), static_argnums=(0, 1, 2))
