"""A nest of loops as one loop, for lanes that run in lockstep.

Under `vmap` each inner loop runs as long as its slowest lane, and on an accelerator each test of
its condition waits for the host. Here a *sweep* goes once through the outer body and gives each
inner loop a fixed number of trips. A lane whose loop is unfinished by then sits out the rest, and
takes that loop up again in the next sweep. Only the loops' own states need be remembered: whatever
lies between them is computed again from the same inputs, which in lockstep costs nothing more.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from plbl._jax import jaxprs
from plbl._jax.jaxprs import ClosedJaxpr, JaxprEqn
from plbl._jax.pytrees import TRIPS, pytree, select, when

T = TypeVar("T")


@pytree
class _Memory:
    """Of one inner loop. One that makes a single trip at most needs no `carry`."""

    started: Array | None
    carry: list[Array] | None
    inner: list["_Memory"]


def while_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, whose `body` has no effects, since a sweep may repeat any part of it."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(start)
    closed = jax.make_jaxpr(lambda *flat: jax.tree.leaves(body(treedef.unflatten(flat))))(*leaves)

    def sweep(state: tuple[list[Array], list[_Memory]]) -> tuple[list[Array], list[_Memory]]:
        return _trip(closed, [], *state, jnp.array(True))

    def unfinished(state: tuple[list[Array], list[_Memory]]) -> Array:
        return goes_on(treedef.unflatten(state[0]))

    result: T = treedef.unflatten(lax.while_loop(unfinished, sweep, (leaves, _blank(closed)))[0])
    return result


def _trips(eqn: JaxprEqn) -> int | None:
    """What `pytrees.loop` has noted on a loop, and zero for `pytrees.when`."""
    scope = str(eqn.source_info.name_stack).rpartition("/")[2]
    marked = eqn.primitive.name == "while" and scope.startswith(TRIPS)
    return int(scope.removeprefix(TRIPS)) if marked else None


def _blank(closed: ClosedJaxpr) -> list[_Memory]:
    def of(eqn: JaxprEqn) -> _Memory:
        inner = _blank(eqn.params["body_jaxpr"])
        if not _trips(eqn):
            return _Memory(None, None, inner)
        return _Memory(jnp.array(False), _zeros(eqn), inner)

    return [of(eqn) for eqn in closed.eqns if _trips(eqn) is not None]


def _zeros(eqn: JaxprEqn) -> list[Array]:
    types: list[Any] = [variable.aval for variable in eqn.outvars]
    return [jnp.zeros(type_.shape, type_.dtype) for type_ in types]


def _trip(
    body: ClosedJaxpr, fixed: list[Any], carry: list[Array], memory: list[_Memory], live: Array
) -> tuple[list[Array], list[_Memory]]:
    """Work on a trip of a loop, in a `live` lane. If that finishes it, the next begins afresh."""
    results, memory, done = _run(body, [*fixed, *carry], memory, live)

    def forget(one: _Memory) -> _Memory:
        started = None if one.started is None else one.started & ~done
        return _Memory(started, one.carry, list(map(forget, one.inner)))

    return select(done, results, carry), list(map(forget, memory))


def _run(
    closed: ClosedJaxpr, inputs: list[Any], memory: list[_Memory], live: Array
) -> tuple[list[Array], list[_Memory], Array]:
    """The results, which mean something only if the lane is still live at the end."""
    old, new = iter(memory), []

    def step(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        nonlocal live
        if _trips(eqn) is not None:
            results, own, live = _resume(eqn, operands, next(old), live)
            new.append(own)
            return results
        return _unless_idle(live, eqn, operands)

    return jaxprs.evaluate(closed, inputs, step), new, live


def _unless_idle(live: Array, eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    """Any other loop runs to its end, but must not be kept going by what an idle lane holds."""
    name = eqn.primitive.name
    if name == "while":
        goes_on, body, fixed, start = _parts(eqn, operands)
        return lax.while_loop(
            lambda carry: live & goes_on(carry),
            lambda carry: jaxprs.evaluate(body, [*fixed, *carry], partial(_unless_idle, live)),
            start,
        )
    if "while" not in jaxprs.primitive_names(tuple(eqn.params.values())):
        return jaxprs.bind(eqn, operands)
    if name == "jit":
        return jaxprs.evaluate(eqn.params["jaxpr"], operands, partial(_unless_idle, live))
    return when(live, lambda _: list(jaxprs.bind(eqn, operands)), _zeros(eqn))


def _parts(
    eqn: JaxprEqn, operands: list[Any]
) -> tuple[Callable[[list[Array]], Array], ClosedJaxpr, list[Any], list[Any]]:
    """A loop's condition, its body, the body's constants, and the first carry."""
    split = eqn.params["cond_nconsts"]
    end = split + eqn.params["body_nconsts"]

    def goes_on(carry: list[Array]) -> Array:
        return jnp.asarray(jaxprs.call(eqn.params["cond_jaxpr"], [*operands[:split], *carry])[0])

    return goes_on, eqn.params["body_jaxpr"], operands[split:end], operands[end:]


def _resume(
    eqn: JaxprEqn, operands: list[Any], memory: _Memory, live: Array
) -> tuple[list[Array], _Memory, Array]:
    goes_on, body, fixed, start = _parts(eqn, operands)
    if memory.carry is None or memory.started is None:
        wanted = goes_on(start)
        results, inner, done = _run(body, [*fixed, *start], memory.inner, live & wanted)
        return select(wanted, results, start), _Memory(None, None, inner), done | (live & ~wanted)

    def trip(_: Any, state: tuple[list[Array], list[_Memory]]) -> Any:
        return _trip(body, fixed, *state, live & goes_on(state[0]))

    state, trips = (select(memory.started, memory.carry, start), memory.inner), _trips(eqn)
    carry, inner = trip(0, state) if trips == 1 else lax.fori_loop(0, trips, trip, state)
    return carry, _Memory(memory.started | live, carry, inner), live & ~goes_on(carry)
