"""Columns that are fitted freely, against least squares with those columns beside the matrix."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from oracles import distance

import terasolve as ts

M = 150
#: A slope, a constant and an offset for each of three lines: one more than are independent.
COLUMNS = np.column_stack([np.linspace(-1, 1, M), np.ones(M), np.eye(3)[np.arange(M) % 3]])


def jointly(p, b, damping, *, low=-np.inf, prior=0.0, kept=slice(None)):
    """The model, and the sum of the columns."""
    n, T = p.dense.shape[1], COLUMNS[:, [0, 2, 3, 4]]
    sigma = (p.sigma * np.linspace(1, 2, M))[kept, None]
    K, free = p.dense[kept] / p.weights / sigma, T[kept] / sigma
    d = (b - p.dense @ np.full(n, prior))[kept] / sigma[:, 0]

    def both(v):
        r = K @ v[:n] + free @ v[n:] - d
        return r @ r + damping * v[:n] @ v[:n], 2 * np.r_[K.T @ r + damping * v[:n], free.T @ r]

    gram = K @ K.T + damping * np.eye(len(d))
    system = np.block([[gram, free], [free.T, np.zeros((4, 4))]])
    y = np.linalg.solve(system, np.r_[d, np.zeros(4)])
    v = np.r_[K.T @ y[:-4], y[-4:]]
    if np.isfinite(low):
        scales = np.r_[np.ones(n), 1 / np.linalg.norm(free, axis=0)]
        v = (
            scales
            * scipy.optimize.minimize(
                lambda u: ((found := both(u * scales))[0], found[1] * scales),
                v / scales,
                jac=True,
                bounds=[*((low * w, None) for w in p.weights), *[(None, None)] * 4],
                options={"ftol": 1e-16, "gtol": 1e-12, "maxiter": 20_000, "maxfun": 50_000},
            ).x
        )
    return prior + v[:n] / p.weights, T @ v[n:]


@pytest.fixture
def terms(small):
    sigma = small.sigma * np.linspace(1, 2, M)
    return {"sigma": sigma, "weights": small.weights, "nuisance": COLUMNS, "rtol": 1e-8}


@pytest.fixture
def b(small):
    return small.b + COLUMNS @ [3.0, 50, 1, -1, 0]


@pytest.mark.parametrize("kind", ["plain", "prior", "bounds", "refined", "planned", "outlier"])
def test_the_model_and_the_coefficients(small, b, terms, kind):
    A, known = small.A, {"prior": {"prior": 20.0}, "bounds": {"low": -20.0}}.get(kind, {})
    terms |= {"prior": known.get("prior"), "bounds": (-20, None) if "low" in known else None}
    if kind == "refined":
        A = ts.compress(A, "M.zarr", tol=0.003, weights=small.weights)
        terms |= {"refine": small.A, "nuisance": scipy.sparse.csr_array(COLUMNS)}
    if kind == "planned":
        terms |= {"store": "work"}
    if kind == "outlier":
        b[7] += 300 * small.sigma
        terms, known = terms | {"outliers": 15}, {"kept": np.arange(M) != 7}
    r = ts.solve(A, b, damping=0.05, **terms)
    x, regional = jointly(small, b, 0.05, **known)
    assert distance(r.x, x) < 1e-5
    assert distance(COLUMNS @ r.nuisance, regional) < 1e-6
    assert distance(r.predicted, small.dense @ x + regional) < 1e-6


@pytest.mark.parametrize("more", [{}, {"norm": 1, "rtol": None}, {"bounds": (-400, 500)}])
def test_a_rule_sees_only_what_the_columns_cannot_fit(small, b, terms, more):
    r = ts.solve(small.A, np.column_stack([b, small.b]), **terms | more)
    assert distance(*r.x.T) < 1e-3
    misses = (small.dense @ r.x[:, 0] + COLUMNS @ r.nuisance[:, 0] - b) / terms["sigma"]
    assert np.mean(misses**2) == pytest.approx(r.columns[0].chi2, rel=1e-5)
    assert 0.99 < r.chi2 < 1.12


def test_a_dry_run_and_a_checkpoint_know_the_columns(small, b, terms):
    assert ts.solve(small.A, b, damping=1.0, dry_run=True, **terms).passes > 2
    terms |= {"damping": 0.05, "checkpoint": "saved"}
    with pytest.warns(ts.TerasolveWarning, match="did not converge"):
        ts.solve(small.A, b, max_iterations=3, **terms | {"nuisance": np.ones(M)})
    assert distance(ts.solve(small.A, b, **terms).x, jointly(small, b, 0.05)[0]) < 1e-5


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"misfit": "huber"}, "Use outliers"),
        ({"rank": 10}, "need the matrix itself"),
        ({"truncation": 10}, "need the matrix itself"),
        ({"nuisance": np.ones(M - 1)}, "with 150 rows"),
        ({"nuisance": np.r_[np.nan, np.ones(M - 1)]}, "NaN"),
    ],
)
def test_what_would_be_wrong_is_refused(small, b, terms, more, message):
    with pytest.raises(ts.TerasolveError, match=message):
        ts.solve(small.A, b, **terms | more)


@pytest.mark.parametrize("degree", [2, 3])
def test_a_trend_in_map_coordinates_gives_the_model_of_a_scaled_one(small, terms, degree):
    def powers(east, north):
        pairs = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
        return np.column_stack([east**i * north**j for i, j in pairs])

    east, north = np.random.default_rng(0).random((2, M))
    scaled, raw = powers(east, north), powers(5e5 + 2e4 * east, 7e6 + 2e4 * north)
    b = small.b + scaled.sum(axis=1)
    right = ts.solve(small.A, b, damping=0.05, **terms | {"nuisance": scaled})
    r = ts.solve(small.A, b, damping=0.05, **terms | {"nuisance": raw})
    assert distance(r.x, right.x) < 1e-5
    assert distance(raw @ r.nuisance, scaled @ right.nuisance) < 1e-5


def test_there_may_be_any_number_of_offsets():
    rng, lines = np.random.default_rng(0), np.arange(24_000) // 4
    a, b = rng.standard_normal((lines.size, 5)), 100 * rng.standard_normal(6000)[lines]
    offsets = scipy.sparse.csr_array((np.ones(lines.size), (np.arange(lines.size), lines)))
    r = ts.solve(a, b + a @ np.arange(5.0), damping=0, nuisance=offsets, rtol=1e-10)
    assert distance(r.x, np.arange(5.0)) < 1e-9
    assert distance(r.nuisance, b[::4]) < 1e-9
