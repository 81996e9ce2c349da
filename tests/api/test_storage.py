"""`save` and `load`: what comes back, what is refused, and how a solve goes on from a file."""

import json
import os
import subprocess
import sys
import zipfile
from collections import OrderedDict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plbl
from plbl import Status
from plbl._api import storage
from tests.support import assert_near, bundle, deviations, least_deviations, optimum, regression

DATA = regression(rows=120, size=12)
START = np.zeros(12)
# Written by the first release that had `save`. It is never written again.
VERSION_1 = Path(__file__).with_name("stored") / "version-1.npz"


class Line(NamedTuple):
    slope: jax.Array
    height: jax.Array


@pytest.fixture
def path(tmp_path):
    return tmp_path / "solve.npz"


@pytest.fixture
def again(path):
    def again(sol, **options):
        plbl.save(path, sol)
        return plbl.load(path, **options)

    return again


@pytest.fixture
def later(path, monkeypatch):
    """A solution as another release loads it."""

    def later(sol):
        plbl.save(path, sol)
        with monkeypatch.context() as patch:
            patch.setattr(storage, "_release", lambda: "another")
            return plbl.load(path)

    return later


@pytest.fixture(scope="module")
def early():
    return bundle(deviations, START, DATA, max_evals=30)


def assert_same(ours, theirs):
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


class TestWhatComesBack:
    @pytest.mark.parametrize(
        "method", [plbl.AdaptiveLevel(), plbl.ActiveSet(), plbl.PfBLMu(), plbl.BLMu(0.01)]
    )
    def test_every_field(self, again, later, method):
        sol = plbl.minimize(deviations, START, DATA, method=method, max_evals=9, history=True)
        assert_same(again(sol), sol)
        assert repr(again(sol)) == repr(later(sol)) == repr(sol)

    def test_dicts_lists_and_tuples(self, again):
        def fun(x):
            value = abs(x["a/b"][0] - 1) + abs(x["c"][(1, "k")][0] - 2).sum()
            return value, {7: [value.astype(jnp.bfloat16), None, ()], 2: value > 0}

        start = {"a/b": [0.0], "c": {(1, "k"): (np.zeros((2, 1)), None)}}
        sol = bundle(fun, start, has_aux=True, inequalities=lambda x: {"top": x["a/b"][0] - 0.5})
        assert_same(again(sol), sol)
        assert_near(again(sol).multipliers.inequalities["top"], 1)

    def test_other_containers(self, again, path):
        def fun(x):
            return abs(x.slope - 3) + abs(x.height + 1), OrderedDict(z=x.slope, a=x.height > 0)

        options = {"has_aux": True, "history": True, "max_evals": 50}
        sol = bundle(fun, Line(0.0, 0.0), **options)
        loaded = again(sol, like=Line(0, 0))
        shaped = lambda sol: (sol.x, sol.certificate, sol.history)
        assert_same(shaped(loaded), shaped(sol))
        assert_same(loaded.aux, dict(sol.aux))
        more = bundle(fun, Line(0.0, 0.0), **options, warm_start=loaded.state)
        assert more.success and more.nfev < sol.nfev
        assert_near(more.aux["z"], 3)
        with pytest.raises(ValueError, match=r"holds a Line.*like="):
            plbl.load(path)
        with pytest.raises(ValueError, match=r"like is .*'slope', 'height'"):
            plbl.load(path, like=(0, 0))

    def test_a_random_key_in_aux(self, again, early):
        key = jax.random.key(3)
        assert again(replace(early, aux=key)).aux == key

    def test_no_digit_is_lost_without_64_bits(self, again, early, path):
        plbl.save(path, early)
        with jax.enable_x64(False):
            narrow = again(plbl.load(path))
        assert_same(narrow, early)

    def test_a_batch(self, again, later):
        targets = DATA[1] + np.arange(3.0)[:, None]
        options = {"in_axes": (None, (None, 0)), "method": plbl.AdaptiveLevel()}
        solve = lambda **more: plbl.minimize_batch(
            deviations, START, (DATA[0], targets), **options, **more
        )
        sol = solve(max_evals=30, keep_state=True)
        assert_same(again(sol), sol)
        more = solve(warm_start=later(sol).state)
        assert more.success.all()
        assert_near(more.fun, [least_deviations(DATA[0], row) for row in targets])
        assert again(more).state is later(more).state is None

    def test_the_first_format(self):
        sol = plbl.load(VERSION_1)

        def fun(x):
            residuals = jnp.vander(jnp.arange(-4.0, 5), 3) @ x["w"] + x["c"][0] - abs(x["c"][0])
            residuals -= jnp.arange(9.0) % 4
            return abs(residuals).max() + abs(x["c"][0] - 1), {"residuals": residuals}

        assert (sol.status, sol.nfev) == (Status.MAX_EVALS, 6)
        assert "budget" in sol.message and "AdaptiveLevel" in repr(sol)
        value, aux = fun(sol.x)
        assert_near(sol.fun, value, 1e-12)
        assert_near(sol.aux["residuals"], aux["residuals"], 1e-12)
        assert sol.history.fun.min() == sol.fun and sol.history.x["w"].shape == (6, 3)
        assert sol.certificate.gap_bound(distance=1.0) >= 0 and not sol.info.nonconvex
        more = bundle(fun, sol.x, has_aux=True, warm_start=sol.state)
        w = cp.Variable(3)
        residuals = np.vander(np.arange(-4.0, 5), 3) @ w - np.arange(9.0) % 4
        assert more.success
        assert_near(more.fun, optimum(cp.norm_inf(residuals)))

    def test_numpy_alone_reads_the_answer_and_the_cuts(self, early, path):
        plbl.save(path, early)
        with np.load(path, allow_pickle=False) as file:
            assert json.loads(file["plbl"].item())["version"] == 1
            np.testing.assert_array_equal(file["solution/x"], early.x)
            points, values = file["remains/cuts/points"], file["remains/cuts/values"]
            gradients = file["remains/cuts/gradients"]
        residuals = points @ DATA[0].T - DATA[1]
        assert len(values) > 12
        assert_near(values, abs(residuals).mean(axis=1), 1e-12)
        assert_near(gradients, np.sign(residuals) @ DATA[0] / 120, 1e-12)


class TestRefusals:
    def test_a_file_that_is_cut_short(self, early, path):
        plbl.save(path, early)
        whole = path.read_bytes()
        for length in (0, 1, 20, 34, 35, 500, len(whole) // 2, len(whole) - 1):
            path.write_bytes(whole[:length])
            with pytest.raises(ValueError, match="damaged"):
                plbl.load(path)

    def test_a_changed_byte_is_noticed_unless_it_changes_nothing(self, early, path):
        plbl.save(path, early)
        whole, rng, noticed = path.read_bytes(), np.random.default_rng(0), 0
        for place in rng.integers(len(whole), size=60):
            path.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
            try:
                sol = plbl.load(path)
            except ValueError as error:
                noticed += "damaged" in str(error)
                assert "foreign" not in str(error)
            else:
                assert_same(sol, early)
        assert noticed > 30

    def test_foreign_files(self, path):
        writers = [
            lambda: np.savez(path, x=np.ones(3)),
            lambda: np.savez(path, x=np.array([{}], object)),
            lambda: path.write_text("x,y\n1,2\n"),
            lambda: path.write_text("x,y\n1,2\n" * 50),
            lambda: zipfile.ZipFile(path, "w").close(),
        ]
        for write in writers:
            write()
            with pytest.raises(ValueError, match="foreign"):
                plbl.load(path)

    def test_a_later_format(self, path):
        np.savez(path, plbl=np.array(b'{"version": 2}'))
        with pytest.raises(ValueError, match=r"later format.*2.*Upgrade"):
            plbl.load(path)

    def test_a_missing_file_or_folder(self, early, path):
        with pytest.raises(FileNotFoundError):
            plbl.load(path)
        with pytest.raises(FileNotFoundError, match="fit"):
            plbl.save(path / "fit", early)

    def test_what_is_no_solution(self, early, path):
        with pytest.raises(TypeError, match="with a Solution"):
            plbl.save(path, early.state)
        with pytest.raises(TypeError, match="outside jit"):
            jax.eval_shape(lambda sol: plbl.save(path, sol), early)

    def test_a_save_that_is_cut_off_leaves_the_old_file(self, early, path, monkeypatch):
        def half(file, **_):
            file.write(b"PK")
            raise KeyboardInterrupt

        plbl.save(path, early)
        monkeypatch.setattr(np, "savez", half)
        with pytest.raises(KeyboardInterrupt):
            plbl.save(path, bundle(deviations, START, DATA))
        assert list(path.parent.iterdir()) == [path]
        assert_same(plbl.load(path), early)


RESUME = """
import sys, jax, numpy as np, plbl
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
rows, targets = rng.normal(size=(120, 12)), rng.normal(size=120)
def oracle(x):
    return abs(rows @ x - targets).mean(), np.sign(rows @ x - targets) @ rows / 120
def solve(**options):
    return plbl.minimize(plbl.from_numpy(oracle), np.zeros(12), **options)
if __name__ == "__main__":
    plbl.save(sys.argv[1], solve(warm_start=plbl.load(sys.argv[1]).state))
"""


class TestGoingOn:
    def test_a_host_oracle_in_a_new_process(self, path):
        exec(RESUME, script := {"__name__": "script"})
        whole = script["solve"]()
        first = script["solve"](callback=lambda best: best.nfev == 25)
        assert first.status == Status.INTERRUPTED
        plbl.save(path, first)
        environment = os.environ | {"PYTHONPATH": str(Path(plbl.__file__).parents[1])}
        subprocess.run([sys.executable, "-c", RESUME, path], check=True, env=environment)
        rest = plbl.load(path)
        assert rest.success and first.nfev + rest.nfev <= int(1.1 * int(whole.nfev))
        assert_near(rest.fun, least_deviations(script["rows"], script["targets"]))

    def test_from_any_phase_of_a_nonconvex_solve(self, again):
        phases = lambda x, rows, targets: abs((rows @ x) ** 2 - targets**2).mean()
        whole = bundle(phases, START + 1, DATA)
        for calls in np.linspace(1, int(whole.nfev) - 1, 12, dtype=int).tolist():
            first = bundle(phases, START + 1, DATA, max_evals=calls)
            rest = bundle(phases, START + 1, DATA, warm_start=again(first).state)
            assert rest.success and rest.nfev == whole.nfev - calls + 1

    @pytest.mark.parametrize("kind", ["whole", "terms", "constrained"])
    def test_the_cuts_alone_save_calls(self, later, kind):
        w = cp.Variable(12)
        blocks = cp.reshape(cp.abs(DATA[0] @ w - DATA[1]), (4, 30), "C")
        limit = [cp.norm1(w) <= 15] if kind == "constrained" else []
        f_star = optimum(cp.sum(cp.max(blocks, axis=1)), limit)

        def solve(start, **options):
            def fun(w):
                terms = abs(DATA[0] @ w - DATA[1]).reshape(4, 30).max(axis=1)
                return terms if kind == "terms" else terms.sum()

            below = (lambda w: abs(w).sum() - 15) if limit else None
            return bundle(fun, start, terms=kind == "terms", inequalities=below, **options)

        reached, calls = {"target": f_star * (1 + 1e-5)}, np.zeros(2)
        for share in (0.5, 0.6, 0.7, 0.8):
            first = solve(START, max_evals=int(share * int(solve(START).nfev)))
            state = later(later(first)).state
            rest = solve(START, warm_start=state)
            assert rest.success and rest.certificate.valid
            assert_near(rest.fun, f_star)
            calls += solve(START, warm_start=state, **reached).nfev, solve(first.x, **reached).nfev
        assert calls[0] < 0.9 * calls[1]

    def test_the_cuts_of_another_function_prove_nothing(self, later):
        """Its value and gradient at the best point are the same, so nothing gives it away."""
        fun = lambda x, edge: jnp.maximum(x + x**2 / 20, 100 * (edge - x))
        tempting = 0
        for calls in range(2, 9):
            first = bundle(fun, 5.0, 1.0, max_evals=calls, history=True)
            tempting += bool(first.x > 1 > first.history.x.min())
            state = later(first).state
            sol = bundle(fun, 5.0, -3.0, warm_start=state)
            assert sol.success
            assert_near(sol.fun, 100 * (-3 - np.roots([1 / 20, 101, 300]).max()))
            brief = bundle(fun, 5.0, -3.0, warm_start=state, max_evals=2)
            assert brief.certificate.gap_bound(distance=9.0) >= brief.fun - sol.fun
        assert tempting

    def test_other_data_drop_the_cuts(self, early, later):
        other, method = regression(1, 120, 12), plbl.AdaptiveLevel(convex=True)
        sol = plbl.minimize(deviations, START, other, method=method, warm_start=later(early).state)
        assert sol.success
        assert_near(sol.fun, least_deviations(*other))

    @pytest.mark.parametrize("method", [plbl.ActiveSet(), plbl.PfBLMu()])
    def test_other_methods_take_the_best_point(self, early, later, method):
        state = later(early).state
        sol = plbl.minimize(deviations, START, DATA, method=method, warm_start=state, max_evals=2)
        assert sol.fun <= early.fun + 1e-9
