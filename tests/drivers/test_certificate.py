"""Only the certificate says that a solve has converged, and what else a solve warns of."""

import gc
import re
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from oracles import random, tikhonov

import terasolve as ts
from terasolve.cluster.crew import Worker
from terasolve.cluster.runner import LocalRunner
from terasolve.solvers.choice import METHODS
from terasolve.solvers.general import CONVEX_OBJECTIVES
from terasolve.solvers.solver import Iterate, Solver


@pytest.mark.parametrize(
    "terms",
    [
        {"damping": 1.0},
        {"damping": 0},
        {"damping": 0, "smoothing": 1.0, "bounds": (-0.1, 0.1)},
        {"damping": 1.0, "norm": 1},
        {"damping": 1.0, "misfit": "huber", "sigma": 0.1},
    ],
    ids=str,
)
def test_a_solver_s_own_word_counts_for_nothing(rng, monkeypatch, terms):
    A, b = random(rng, (30, 12)), random(rng, 30)
    right = ts.solve(A, b, rtol=1e-9, **terms).x

    def proposing(x):
        class Boastful(Solver):
            accepts = CONVEX_OBJECTIVES

            def minimise(self, objective, goal, start=None):
                return Iterate(x[:, None], 0 * objective.d, error=0.0, settled=True)

        monkeypatch.setitem(METHODS, "boastful", Boastful)
        return ts.solve(A, b, method="boastful", rtol=1e-4, **terms)

    assert proposing(right).converged
    with pytest.warns(ts.TerasolveWarning, match="did not converge"):
        r = proposing(0.98 * right)
    assert not r.converged
    np.testing.assert_allclose(r.residual, b - A @ r.x, atol=1e-12)


@pytest.mark.filterwarnings("ignore:The model may be")
def test_a_discrepancy_rule_that_misses_says_so(small):
    """The factors are of another matrix, so the rule is met on them and missed on this one."""
    S = ts.svd(1.2 * small.dense, rank=150)
    with pytest.warns(ts.TerasolveWarning, match="aims at chi2 1, but its model has chi2"):
        r = ts.solve(small.A, small.b, sigma=small.sigma, weights=small.weights, factors=S)
    assert r.chi2 > 2


@pytest.mark.parametrize("repeats", [1, 1000], ids=["a few rows", "many rows on a few cells"])
def test_a_penalty_that_switches_the_damping_off_is_warned_of(small, repeats):
    hole = scipy.sparse.eye_array(1920, format="csr")[[3, 4] * repeats]
    terms = {"sigma": small.sigma, "penalties": [ts.Penalty(hole, weight=1e-3)], "rtol": 1e-3}
    with pytest.warns(ts.TerasolveWarning, match="Nothing fixes the model.*at most 2 of the 1,920"):
        assert ts.solve(small.A, small.b, **terms).chi2 < 1e-3
    assert ts.solve(small.A, small.b, damping="discrepancy", **terms).chi2 == pytest.approx(1, 0.02)


def test_enough_rows_fix_a_model_only_if_they_are_well_posed(rng):
    hole, b = [ts.Penalty(np.eye(1, 40), weight=1.0)], random(rng, 80)
    A = random(rng, (80, 40))
    exact = tikhonov(A, b, 0, smoothing=1, roughness=np.eye(1, 40))
    np.testing.assert_allclose(ts.solve(A, b, penalties=hole).x, exact, atol=1e-9)
    blur = np.exp(-((np.linspace(0, 1, 80)[:, None] - np.linspace(0, 1, 40)) ** 2) / 0.07**2)
    with pytest.warns(ts.TerasolveWarning, match="Nothing fixes the model"):
        ts.solve(blur, b, penalties=hole, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The solve did not converge")
@pytest.mark.parametrize(
    "terms",
    [
        {"smoothing": 1, "smoothing_norm": 1, "bounds": (0, 1)},
        {"smoothing": 1, "roughness": "laplacian", "damping": 0},
    ],
    ids=["total variation", "laplacian"],
)
def test_the_memory_that_a_refusal_advises_is_enough(rng, terms):
    grid = (16, 96, 96)
    A = scipy.sparse.random_array((200, np.prod(grid)), density=1e-3, rng=rng, format="csr")
    terms |= {"grid": grid, "max_iterations": 3}
    with pytest.raises(ts.TerasolveError, match="vectors and the operators") as refusal:
        ts.solve(A, np.ones(200), memory="60MB", **terms)
    advised = re.search(r"Raise memory to '(.*?)'", str(refusal.value))[1]
    ts.solve(A[:, :64], np.ones(200), **terms | {"grid": (4, 4, 4)})  # This compiles the loops.
    tracemalloc.start()
    try:
        ts.solve(A, np.ones(200), memory=advised, **terms)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    budget = LocalRunner(advised).budget
    assert peak < budget.total - budget.baseline


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": 0.1},
        {"sigma": 0.1, "x0": 0.5},
        {"sigma": 0.1, "damping": 1.0, "smoothing": 1e3, "outliers": 4},
    ],
)
def test_a_solve_leaves_no_vectors_for_the_garbage_collector(rng, options):
    """What a reference cycle holds would count against the memory of the next solve."""
    A = ts.open_matrix(rng.standard_normal((40, 900)), grid=(30, 30))
    b = A @ np.ones(900)
    ts.solve(A, b, method="iterative", **options)  # Importing leaves cycles of its own.
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        ts.solve(A, b, method="iterative", **options)
        gc.collect()
        held = [one for one in gc.get_referents(*gc.garbage) if isinstance(one, np.ndarray)]
        ours = [one for one in gc.garbage if type(one).__module__.startswith("terasolve")]
        # The clusters of other tests let go of their workers in the background, at any time.
        ours = [one for one in ours if not isinstance(one, Worker)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not held
    assert not ours
