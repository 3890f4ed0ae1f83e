"""A model to start from, and a function that sees each iteration."""

import numpy as np
import pytest
from oracles import distance, random, with_spectrum

import terasolve as ts
from terasolve.drivers import sweep

OBJECTIVES = {
    "damping": {},
    "smoothing alone": {"damping": 0, "smoothing": 2.0, "weights": None},
    "discrepancy": {"damping": "discrepancy"},
    "a rule for the smoothing": {"damping": 0, "smoothing": "discrepancy", "weights": None},
    "bounds": {"bounds": (-0.5, 0.6)},
    "constraint": {"constraint": np.kron(np.eye(30), np.full((2, 2), 0.5)), "weights": None},
    "total variation": {"smoothing": 2.0, "smoothing_norm": 1, "method": "admm"},
    "wavelets": {"norm": 1, "wavelet": "haar", "method": "fista"},
    "outliers": {"outliers": 4},
}


@pytest.fixture
def problem(rng):
    A = with_spectrum(rng, 40, 60, np.geomspace(3, 0.05, 40))
    b = A @ np.sin(np.arange(60) / 5) + 0.05 * random(rng, 40)
    return A, b, {"sigma": 0.05, "damping": 2.0, "weights": rng.uniform(1, 2, 60), "prior": 0.1}


@pytest.mark.parametrize("more", OBJECTIVES.values(), ids=OBJECTIVES)
def test_a_start_leaves_the_minimum_and_a_good_one_saves_passes(problem, rng, more):
    A, b, terms = problem
    terms |= {"max_iterations": 5000, **more}
    cold, far = ts.solve(A, b, **terms), 5 * random(rng, 60)
    kept = far.copy()
    near, astray = (ts.solve(A, b, x0=x0, **terms) for x0 in (cold.x, far))
    assert (near.converged, astray.converged) == (True, True)
    assert max(distance(near.x, cold.x), distance(astray.x, cold.x)) < 0.005
    assert near.iterations <= 0.6 * cold.iterations
    assert near.passes < cold.passes
    np.testing.assert_array_equal(far, kept)


@pytest.mark.parametrize("damping", [None, 0.5])
def test_a_few_new_rows_cost_fewer_passes_than_a_kept_basis(small, monkeypatch, damping):
    monkeypatch.setattr(sweep, "_LEAST_BYTES", 0)
    monkeypatch.setattr(sweep, "_LEAST_VECTORS", 8)
    terms = {"sigma": small.sigma, "weights": small.weights, "damping": damping}
    terms |= {"method": "iterative", "rtol": 1e-3}
    last = ts.solve(small.dense[:-2], small.b[:-2], **terms)
    cold, warm = (ts.solve(small.dense, small.b, x0=x0, **terms) for x0 in (None, last.x))
    assert warm.passes < 0.9 * cold.passes
    assert distance(warm.x, cold.x) < 0.005


@pytest.mark.parametrize(
    "more",
    [{"damping": "gcv"}, {"damping": 0}, {"norm": 1, "damping": None}, {"method": "lsrn"}],
    ids=str,
)
def test_a_start_that_cannot_be_used_is_said_to_have_no_effect(problem, more):
    A, b, terms = problem
    with pytest.warns(ts.TerasolveWarning, match="x0 has no effect"):
        r = ts.solve(A, b, x0=np.ones(60), **terms | more)
    np.testing.assert_array_equal(r.x, ts.solve(A, b, **terms | more).x)


@pytest.mark.parametrize("name", [name for name in OBJECTIVES if name != "outliers"])
def test_a_callback_sees_each_iteration_s_model(problem, name):
    (A, b, terms), seen = problem, []
    r = ts.solve(A, b, callback=seen.append, **terms | OBJECTIVES[name])
    assert r.iterations - 1 <= len(seen) <= r.iterations
    assert distance(seen[-1], r.x) < 1e-5
    assert len(seen) == 1 or distance(seen[0], r.x) > distance(seen[-1], r.x)


def test_a_method_with_no_iterates_shows_its_one_model(problem):
    (A, b, terms), seen = problem, []
    r = ts.solve(A, b, callback=seen.append, rank=40, **terms)
    np.testing.assert_array_equal(seen, [r.x])


@pytest.mark.parametrize(
    ("given", "message"),
    [({"x0": np.ones(3)}, "x0 has 3 values"), ({"callback": 1}, "callback must be a function")],
)
def test_bad_input(problem, given, message):
    with pytest.raises(ts.TerasolveError, match=message):
        ts.solve(*problem[:2], damping=1, **given)
