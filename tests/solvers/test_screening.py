"""Surveys of many readings, solved in data space, against dense answers."""

import numpy as np
import pytest
from oracles import WideTikhonov, dense, distance

import terasolve as ts
from terasolve.lowrank.screening import Screening, predecessors
from terasolve.operators.knowledge import knowledge_of
from terasolve.solvers.quadratic import data_space


@pytest.fixture(scope="module")
def survey():
    p = ts.problems.gravity_survey(500, shape=(6, 16, 26), noise=0.002)
    A = ts.problems.gravity(p.A._blocks[0].source.make_rows.stations, p.A.grid, fft=True)
    return p, A, (A.H @ np.eye(500)).T, dense(p.A)


@pytest.fixture
def screened(monkeypatch):
    monkeypatch.setattr(data_space, "_MANY_ROWS", (100, 100))


def test_it_shrinks_the_condition_number(survey, rng):
    p, A, rows, _ = survey
    K = rows / p.weights
    damping = 1e-5 * np.linalg.norm(K, 2) ** 2
    images = K @ rng.choice([-1.0, 1.0], (K.shape[1], 32)) / 32**0.5
    inverse = Screening(predecessors(knowledge_of(A).row_places, 12, 0), images, damping)
    H = np.eye(500) + K @ K.T / damping
    values = np.linalg.eigvals(np.hstack([inverse(column[:, None].copy()) for column in H])).real
    assert 0 < values.max() / values.min() < np.linalg.cond(H) / 200


def test_the_damping_and_the_refined_model(survey, screened):
    p, A, rows, true = survey
    terms = {"sigma": p.sigma, "weights": p.weights, "rtol": 1e-7}
    r, exact = ts.solve(A, p.b, **terms), WideTikhonov(rows, p.b, p.sigma, p.weights)
    assert r.damping == pytest.approx(exact.damping_for_fit(), rel=0.03)
    assert distance(r.x, exact.model(r.damping)) < 1e-7
    expected = WideTikhonov(true.astype(float), p.b, p.sigma, p.weights).model(r.damping)
    assert 1 / 5 < r.model_error / distance(r.x, expected) < 5
    assert distance(ts.solve(A, p.b, damping=r.damping, refine=true, **terms).x, expected) < 1e-6


@pytest.mark.parametrize("more", [{"damping": 1.0, "rtol": 1e-5}, {"norm": 1}])
def test_bounds_a_trend_and_focusing_agree_with_plain_rows(survey, screened, more):
    p, A, rows, _ = survey
    terms = {"sigma": p.sigma, "weights": p.weights, "bounds": (-400, 500), **more}
    terms |= {"nuisance": np.column_stack([np.ones(500), knowledge_of(A).row_places[:, 0]])}
    r, plain = ts.solve(A, p.b + 3, **terms), ts.solve(rows, p.b + 3, **terms)
    assert distance(r.x, plain.x) < (0.1 if "norm" in more else 2e-5)
    assert r.chi2 == pytest.approx(plain.chi2, rel=0.07)
    assert r.passes < plain.passes


@pytest.mark.filterwarnings("ignore:The model may be")
def test_a_fit_that_the_bounds_forbid_ends_with_a_warning(survey, screened):
    p, A, rows, _ = survey
    terms = {"sigma": p.sigma, "weights": p.weights, "norm": 1, "max_iterations": 3}
    with pytest.warns(ts.TerasolveWarning, match="Check sigma and the bounds"):
        r, plain = (ts.solve(given, p.b, bounds=(0, 1), **terms) for given in (A, rows))
    assert (r.converged, r.x.max() <= 1) == (False, True)
    assert r.chi2 == pytest.approx(plain.chi2, rel=0.01)
