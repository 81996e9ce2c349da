"""The other solvers of the small families. Each takes a tolerance and one problem's data, and
returns its answer and the seconds that it reports, or else those of its call."""

import time
import warnings
from collections.abc import Callable
from functools import partial

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse
from sklearn.svm import LinearSVC

from benchmarks.problems.families import MEDIAN, SVM, SVM_PENALTY, Family

Answer = tuple[np.ndarray, float]
Peer = Callable[..., Answer]

_TOLERANCES = {
    cp.CLARABEL: ("tol_gap_abs", "tol_gap_rel", "tol_feas"),
    cp.ECOS: ("abstol", "reltol", "feastol"),
}


def conic(solver: str, family: Family, tolerance: float, *data: np.ndarray) -> Answer:
    x = cp.Variable(data[0].shape[-1])
    problem = cp.Problem(cp.Minimize(family.model(x, *data)))
    with warnings.catch_warnings(action="ignore"):
        problem.solve(solver=solver, **dict.fromkeys(_TOLERANCES[solver], tolerance))
    return x.value, problem.solver_stats.solve_time


def highs_on_the_dual(_: float, features: np.ndarray, targets: np.ndarray) -> Answer:
    """The least `-targets @ u` over the unit cube with `u @ features = 0`, without presolve."""
    (rows, size), columns = features.shape, scipy.sparse.csr_array(features)
    highs, none = highspy.Highs(), np.zeros(0, np.int32)
    for name, value in {"output_flag": False, "presolve": "off", "threads": 1}.items():
        highs.setOptionValue(name, value)
    highs.addRows(size, np.zeros(size), np.zeros(size), 0, none, none, np.zeros(0))
    entries = columns.nnz, columns.indptr[:-1], columns.indices, columns.data
    highs.addCols(rows, -targets, -np.ones(rows), np.ones(rows), *entries)
    highs.run()
    return -np.array(highs.getSolution().row_dual), highs.getRunTime()


def liblinear(tolerance: float, features: np.ndarray, labels: np.ndarray) -> Answer:
    """Its tolerance is on the dual's slopes, and a hundredfold one gives about this accuracy."""
    weight = 1 / (SVM_PENALTY * len(labels))
    model = LinearSVC(
        loss="hinge", C=weight, fit_intercept=False, tol=100 * tolerance, max_iter=10**6
    )
    start = time.perf_counter()
    model.fit(features, labels)
    return model.coef_[0], time.perf_counter() - start


def of(family: Family) -> dict[str, Peer]:
    peers: dict[str, Peer] = {
        "Clarabel": partial(conic, cp.CLARABEL, family),
        "ECOS": partial(conic, cp.ECOS, family),
    }
    if family is MEDIAN:
        peers["HiGHS"] = highs_on_the_dual
    if family is SVM:
        peers["liblinear"] = liblinear
    return peers
