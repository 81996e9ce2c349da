"""Any node of an objective's graph can be evaluated, and knows the line that it came from."""

import linecache
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from plbl._oracle import trace_objective
from plbl._program.graph import Graph
from plbl._program.nodes import Values, ancestors, bind
from plbl._program.simplify import Simplified

X, DATA = np.array([0.5, -2.0, 3.0]), np.array([1.0, -1.0, 2.0])
both_forms = pytest.mark.parametrize("form", [lambda g: g, Simplified], ids=["plain", "simplified"])


def graph_of(fun):
    return Graph(jax.make_jaxpr(fun)(X, DATA))


def named(graph, op):
    return [node for results in graph.equations for node in results if node.op == op]


def everything(x, data):
    weights = lax.scan(lambda total, d: (total + d, total + d), 0.0, data)[1]
    doubled = lax.while_loop(lambda y: y.max() < 10, lambda y: 2 * y, x)
    cell = jax.new_ref(x)
    jax.ref.addupdate(cell, 0, weights[2])
    branch = lax.cond(data[0] > 0, jnp.sin, jnp.cos, x)
    hinge = jax.checkpoint(jax.nn.relu)(lax.clamp(-1.0, x, 1.0))
    return weights, doubled, cell[...], branch, hinge, lax.top_k(x, 2)[1], jax.nn.softplus(x)


@both_forms
def test_each_output_alone_has_the_function_s_value(form):
    graph = form(graph_of(everything))
    alone = jax.jit(lambda x, data: [graph.values(x, [data])[node] for node in graph.outputs])
    for found, expected in zip(alone(X, DATA), jax.jit(everything)(X, DATA), strict=True):
        np.testing.assert_array_equal(found, expected)


@both_forms
def test_a_node_that_does_not_move_needs_no_x(form):
    graph = form(graph_of(everything))
    weights, *others = graph.outputs
    assert not weights.moves and all(node.moves for node in others)
    np.testing.assert_array_equal(graph.values(None, [DATA])[weights], np.cumsum(DATA))


def test_the_argument_of_a_kink_is_read_from_the_objective():
    matrix = np.arange(6.0).reshape(2, 3)
    hinge = jax.jit(lambda x, shift: jax.nn.relu(matrix @ x - shift).sum())
    objective, x = trace_objective(hinge, X, 4.0)
    graph = Simplified(objective.program.graph)
    (kink,) = named(graph, "max")
    residual, zero = kink.operands
    assert zero.number == 0
    np.testing.assert_allclose(graph.values(x, objective.params)[residual], matrix @ X - 4)


def test_only_what_is_needed_runs_and_only_once():
    graph, ran = graph_of(lambda x, data: (*lax.top_k(jnp.sin(x), 2), jnp.cos(x))), []

    def apply(node, values):
        ran.append(node.op)
        return bind(node, values)

    Values(zip(graph.inputs, (X, DATA), strict=True), apply).of(graph.outputs[:2])
    assert ran == ["sin", "top_k"]


def test_equal_expressions_are_one_node_once_simplified():
    graph = graph_of(lambda x, data: jax.nn.relu(x - data) + jnp.maximum(x - data, 0))
    assert len(named(graph, "max")) == 2
    left, right = Simplified(graph).outputs[0].operands
    assert left is right and left.op == "max"


def test_simplifying_leaves_the_graph_as_it_was():
    graph = graph_of(lambda x, data: jnp.logaddexp(x**2, data).astype("float16"))
    ops = lambda graph: [node.op for node in ancestors(graph.outputs[0], lambda n: n.operands)]
    before = ops(graph)
    assert ops(Simplified(graph)) != before == ops(graph)


@jax.jit
def jitted_helper(x):
    return jnp.tanh(x)


def written_out(x, weights):
    earlier = jnp.where(x > 0, x, 0)
    later = jnp.where(earlier > 1, x, 0)
    hinge = jax.nn.relu(later)
    capped = lax.clamp(0.0, jitted_helper(hinge), 1.0)
    return jnp.linalg.norm(weights * capped)


@both_forms
@pytest.mark.parametrize(
    "fun",
    [lambda x: written_out(x, DATA), jax.jit(lambda x: written_out(x, DATA))],
    ids=["closure", "jitted closure"],
)
def test_each_node_has_the_user_s_innermost_line(fun, form):
    graph = form(trace_objective(fun, X)[0].program.graph)

    def calls(op):
        places = (re.match(r"(.*?):(\d+)", node.line).groups() for node in named(graph, op))
        return [linecache.getline(file, int(line)).split("(")[0].strip() for file, line in places]

    assert calls("select_n") == ["earlier = jnp.where", "later = jnp.where"]
    assert calls("max") == ["hinge = jax.nn.relu", "capped = lax.clamp"]
    assert calls("tanh") == ["return jnp.tanh"]
    assert calls("sqrt") == ["return jnp.linalg.norm"]
