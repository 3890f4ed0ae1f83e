import numpy as np
import pytest
import scipy.linalg
from oracles import distance, random, tikhonov

import terasolve as ts

RULES = ["discrepancy", "gcv", "upre", "lcurve", "reginska", "quasi-optimality"]


class DenseRules:
    """Each rule from its definition, on a fine grid of dampings."""

    def __init__(self, problem, smoothing=0.0, low=1e-12):
        A = problem.A @ np.eye(problem.A.shape[1]) / problem.sigma
        d, L = problem.b / problem.sigma, ts.roughness(problem.A.grid).toarray()
        _, s, Vt = scipy.linalg.svd(
            np.vstack([A, smoothing**0.5 * L]) if smoothing else A, full_matrices=False
        )
        live = s[s > 1e-9 * s[0]]
        self.t = t = np.geomspace(max(low * s[0] ** 2, live[-1] ** 2 / 1e3), s[0] ** 2, 4000)
        image, total = A @ Vt.T, s[:, None] ** 2 + t
        y = (image.T @ d)[:, None] / total
        misfit, size = np.sum((image @ y - d[:, None]) ** 2, axis=0), np.sum(y**2, axis=0)
        trace = np.sum(image**2, axis=0) @ (1 / total)
        x1, y1 = np.gradient(np.log(misfit)), np.gradient(np.log(size))
        self.inside = t > live[-1] ** 2
        self.scores = {
            "discrepancy": np.abs(misfit - d.size),
            "gcv": misfit / (d.size - trace) ** 2,
            "upre": misfit + 2 * trace,
            "lcurve": (np.gradient(x1) * y1 - x1 * np.gradient(y1)) / (x1**2 + y1**2) ** 1.5,
            "reginska": misfit * size,
            "quasi-optimality": np.sum((t * y / total) ** 2, axis=0),
        }

    def damping(self, rule):
        score = self.scores[rule]
        dips = 1 + np.flatnonzero((score[1:-1] < score[:-2]) & (score[1:-1] < score[2:]))
        dips = dips[self.inside[dips]] if rule in RULES[3:] else dips
        return self.t[dips[np.argmin(score[dips])]] if dips.size else None


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("route", ["golub-kahan", "factors"])
@pytest.mark.parametrize(("name", "seed"), [("shaw", 0), ("shaw", 1), ("gravity", 2)])
def test_severely_ill_posed(rule, route, name, seed):
    problem = ts.problems.classic(name, 200, seed=seed)
    operator = problem.A if route == "golub-kahan" else ts.svd(problem.A, rank=35)
    r = ts.solve(operator, problem.b, sigma=problem.sigma, damping=rule)
    assert r.damping == pytest.approx(DenseRules(problem).damping(rule), rel=0.05)
    assert (
        distance(r.x, tikhonov(problem.A @ np.eye(200), problem.b, r.damping, problem.sigma)) < 1e-5
    )
    assert len(r.history) == r.iterations
    assert route == "factors" or r.history["chi2"][-1] == pytest.approx(r.chi2)
    assert (r.curve.rule, r.curve.chosen) == (rule, r.damping)


@pytest.fixture(scope="module")
def crosswell():
    problem = ts.problems.crosswell(25, cells=20, noise=0.05)
    return problem, DenseRules(problem)


@pytest.mark.parametrize("rule", RULES)
def test_mildly_ill_posed(crosswell, rule):
    problem, dense = crosswell
    r = ts.solve(problem.A, problem.b, sigma=problem.sigma, damping=rule)
    if rule in ("gcv", "upre"):
        best = ts.solve(problem.A, problem.b, sigma=problem.sigma, damping=dense.damping(rule))
        assert distance(r.x, problem.x) == pytest.approx(distance(best.x, problem.x), rel=0.1)
    else:
        assert r.damping == pytest.approx(dense.damping(rule), rel=0.05)


@pytest.mark.parametrize("rule", ["discrepancy", "gcv"])
def test_too_low_a_rank_is_reported(crosswell, rule):
    problem = crosswell[0]
    with pytest.warns(ts.TerasolveWarning) as caught:
        ts.solve(ts.svd(problem.A, rank=25), problem.b, sigma=problem.sigma, damping=rule)
    assert "rank, 25, is too low" in str(caught[0].message)


@pytest.mark.parametrize("rule", ["discrepancy", "gcv", "upre"])
def test_a_sweep_costs_about_one_solve(crosswell, rule):
    problem = crosswell[0]
    swept = ts.solve(problem.A, problem.b, sigma=problem.sigma, damping=rule)
    assert (
        swept.passes
        <= 1.5 * ts.solve(problem.A, problem.b, sigma=problem.sigma, damping=swept.damping).passes
    )


def test_bounds_enclose_the_curve(crosswell):
    problem = crosswell[0]
    curve = ts.solve(problem.A, problem.b, sigma=problem.sigma, method="iterative").curve
    r = ts.solve(problem.A, problem.b, sigma=problem.sigma, damping=curve.values[0], rtol=1e-11)
    for (low, high), true in [
        (curve.chi2_bounds[:, 0], r.chi2),
        (curve.norm_bounds[:, 0], np.linalg.norm(r.x)),
    ]:
        assert low < true < high < 1.001 * low


@pytest.mark.parametrize("rule", RULES)
def test_rules_under_smoothing(rule):
    problem = ts.problems.classic("gravity", 100, seed=0)
    r = ts.solve(problem.A, problem.b, sigma=problem.sigma, damping=rule, smoothing=0.3)
    assert r.damping == pytest.approx(DenseRules(problem, 0.3).damping(rule), rel=0.05)


def test_sweep_with_no_room_for_its_basis(small):
    terms = {"sigma": small.sigma, "weights": small.weights}
    roomy, tight = (
        ts.solve(small.A, small.b, memory=memory, **terms) for memory in (None, "500kB")
    )
    assert tight.damping == pytest.approx(roomy.damping, rel=1e-3)
    assert distance(tight.x, roomy.x) < 1e-3


def test_defaults(small):
    assert ts.solve(small.A, small.b, sigma=small.sigma).chi2 == pytest.approx(1, abs=1e-4)
    shaw = ts.problems.classic("shaw")
    assert ts.solve(shaw.A, shaw.b).curve.rule == "gcv"


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("rule", ["discrepancy", "gcv", "lcurve"])
def test_units_do_not_matter(scale, rule):
    p = ts.problems.classic("shaw")
    A = p.A @ np.eye(200)
    r = ts.solve(scale * A, p.b, sigma=p.sigma, damping=rule)
    assert distance(scale * r.x, ts.solve(A, p.b, sigma=p.sigma, damping=rule).x) < 1e-4


@pytest.mark.parametrize("factored", [False, True])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": 1e-3}, "noise level cannot be reached"),
        ({"sigma": 1e3}, "prior alone fits"),
        ({"damping": "reginska"}, "no interior optimum"),
        ({"damping": "lcurve"}, "no interior optimum"),
    ],
)
def test_a_rule_that_fails_says_so(rng, factored, options, message):
    A = random(rng, (60, 5))
    b = A @ random(rng, 5) + 0.1 * random(rng, 60)
    with pytest.warns(ts.TerasolveWarning, match=message):
        r = ts.solve(ts.svd(A, rank=5) if factored else A, b, **options)
    assert np.isfinite(r.x).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"damping": "discrepancy"}, "needs the noise level"),
        ({"damping": "l-curve"}, "Did you mean 'lcurve'"),
        ({"damping": "gcv", "smoothing": "gcv"}, "not both"),
        ({"outliers": 3}, "needs sigma"),
        ({"method": "factors"}, "needs low-rank factors"),
        ({"method": "iterative", "rank": 2}, "does not take rank"),
        ({"refine": np.eye(4)}, r"refine has shape \(4, 4\)"),
        ({"preconditioner": np.eye(3)}, "ts.svd"),
        ({"rank": 4}, "at most 3"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ts.TerasolveError, match=message):
        ts.solve(np.eye(3), np.ones(3), **options)
