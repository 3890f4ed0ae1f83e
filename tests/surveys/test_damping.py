"""A survey keeps its damping and depth weights beside other terms, and tomography its smoothing."""

import numpy as np
import pytest
import scipy.sparse
from oracles import distance

import terasolve as ts
from terasolve.job.spec import Job

RNG = np.random.default_rng(0)
EAST, NORTH = RNG.uniform(0, 1500, (2, 60))
NOISE, SIZES = RNG.normal(0, 0.02, 60), {"upward": 1, "height": 1, "cell": 250, "depth": 750}


@pytest.fixture(scope="module")
def survey():
    body = ts.Grid.from_edges([-100, -400], [600, 900], [600, 900])
    mGal = ts.problems.gravity((EAST, NORTH, np.ones(60)), body) @ [500.0] + NOISE
    return ts.surveys.Survey("gravity", mGal, easting=EAST, northing=NORTH, sigma=0.02, **SIZES)


@pytest.fixture
def hole(survey):
    cells = scipy.sparse.eye_array(survey.A.shape[1], format="csr")[:2]
    return ts.Penalty(cells, weight=1 / 20**2, target=30)


def damped(survey, hole, damping, rows=slice(None)):
    """The model with the survey's depth weights and the drill hole, by dense least squares."""
    G = (survey.A @ np.eye(survey.A.shape[1]))[rows] / 0.02
    stack = np.vstack([G, damping**0.5 * np.diag(survey.weights), hole.operator.toarray() / 20])
    target = np.r_[survey.b[rows] / 0.02, 0 * survey.weights, 1.5, 1.5]
    return np.linalg.lstsq(stack, target)[0]


def test_beside_a_drill_hole_and_in_the_held_out_solve(survey, hole):
    r = survey.solve(penalties=[hole])
    assert r.chi2 == pytest.approx(1, abs=0.01)
    assert distance(r.x, damped(survey, hole, r.damping)) < 1e-4
    unseen = survey.held_out(r, penalties=[hole])
    x = damped(survey, hole, r.damping, np.setdiff1d(np.arange(60), unseen.rows))
    assert distance(unseen.misses, (survey.b - survey.A @ x)[unseen.rows]) < 0.05


def test_with_no_errors_the_rule_is_gcv(survey, hole):
    r = survey.solve(penalties=[hole], sigma=None)
    assert (r.curve.parameter, r.curve.rule) == ("damping", "gcv")


def test_beside_total_variation(survey):
    r = survey.solve(smoothing=1e-3, smoothing_norm=1, rtol=1e-3)
    assert r.curve.parameter == "damping"
    assert r.chi2 == pytest.approx(1, abs=0.05)


def test_it_gives_way_to_another_rule_or_to_a_number(survey, hole):
    r = survey.solve(penalties=[ts.Penalty("identity", weight="discrepancy")])
    assert (r.damping, r.curve.parameter) == (0, "penalties[0]")
    assert survey.solve(penalties=[ts.Penalty("identity", weight=0.01)], damping=0).damping == 0


def test_a_job_keeps_it_and_does_not_reuse_an_undamped_run(survey, hole, monkeypatch):
    table = np.column_stack([EAST, NORTH, survey.b])
    np.savetxt("s.csv", table, delimiter=",", header="x,y,g", comments="")
    scipy.sparse.save_npz("hole.npz", hole.operator)
    job = {
        "format_version": 1,
        "output": "out",
        "survey": {"field": "gravity", "easting": "s.csv:x", "northing": "s.csv:y", **SIZES},
        "data": {"b": "s.csv:g", "sigma": 0.02},
        "solve": {"penalties": [{"operator": "hole.npz", "weight": hole.weight, "target": 30}]},
        "report": {"checkerboard": False, "holdout": False},
    }
    run = ts.run(job)
    found = run.record["stages"]["solve"]
    assert found["chi2"] == pytest.approx(1, abs=0.01)
    assert distance(run.x, damped(survey, hole, found["damping"])) < 1e-4
    # Without the implied damping the job is another one, whose results must not be mixed up.
    monkeypatch.setattr(Job, "implied_keys", {})
    monkeypatch.setattr("terasolve.job.stages.solve", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        ts.run(job)


def test_a_saved_solution_serves_as_the_prior(survey):
    (first := survey.solve()).save("first.zarr")
    r = survey.solve(prior="first.zarr", damping=1.0)
    assert distance(r.x, survey.solve(prior=first.x, damping=1.0).x) < 1e-12


def test_dry_runs_return_a_forecast(survey, hole):
    assert isinstance(survey.solve(dry_run=True), ts.Forecast)
    assert isinstance(survey.solve(penalties=[hole], store="work", dry_run=True), ts.Forecast)
    ends = np.random.default_rng(0).uniform(0, 10, (4, 80))
    paths = ts.surveys.Tomography(*ends, velocities=3 + ends[0] / 50, sigma=0.02, cell=1)
    assert isinstance(paths.solve(dry_run=True), ts.Forecast)


def test_tomography_stays_smooth_beside_a_penalty_which_its_checkerboard_has_too():
    ends = np.random.default_rng(0).uniform(0, 10, (4, 80))
    speeds = 3 + (ends[0] + ends[2]) / 100
    paths = ts.surveys.Tomography(*ends, velocities=speeds, sigma=0.02, cell=2)
    cell = paths.coverage.argmax()
    known = ts.Penalty(np.eye(paths.coverage.size)[[cell]], weight=1e9, target=1 / 3.1)
    r = paths.solve(penalties=[known])
    assert r.smoothing > 0
    assert r.chi2 == pytest.approx(1, abs=0.01)
    for repeated in {}, {"penalties": [known]}:
        board = paths.checkerboard(r, size=4, rtol=1e-8, **repeated)
        assert abs(board.solution.x[cell]) < 0.1 * 0.05 / 3.1 < abs(board.solution.x).max()
