"""The predicted data in a job's figures."""

import numpy as np
import pytest
from oracles import dense

import terasolve as ts
from terasolve.job import stages
from terasolve.operators.watching import Watched
from terasolve.report import page

pytestmark = pytest.mark.filterwarnings("ignore::terasolve.TerasolveWarning")

REFINED = {"compress": {"tol": 0.01}, "solve": {"refine": True}}
JOBS = {
    "plain": {},
    "refined": REFINED,
    "outliers": REFINED | {"solve": {"refine": True, "outliers": 8, "damping": 30.0}},
    "planned": {"cluster": {"memory": "12MB"}},
    "cut short": REFINED | {"solve": {"refine": True, "max_iterations": 1, "rtol": 1e-12}},
}


@pytest.fixture(scope="module")
def survey():
    p = ts.problems.gravity_survey(400, shape=(8, 16, 24))
    return p, dense(p.A).astype(float)


@pytest.mark.parametrize("kind", JOBS)
def test_figures_read_no_rows_for_a_residual_that_the_solve_has(survey, kind, monkeypatch):
    p, matrix = survey
    b = p.b + 30 * p.sigma * (np.arange(400) == 7) * (kind == "outliers")
    for name, values in {"G": matrix, "b": b, "w": p.weights}.items():
        np.save(name, values)
    rows, drawn, read, solve = [], [], Watched.read, stages.solve

    def counted(self, start, stop):
        rows.append(stop - start)
        return read(self, start, stop)

    def solved(*arguments, **options):
        found = solve(*arguments, **options)
        assert sum(rows) >= 400
        rows.clear()
        return found

    monkeypatch.setattr(Watched, "read", counted)
    monkeypatch.setattr(stages, "solve", solved)
    monkeypatch.setattr(page, "figures", lambda *given, **_: drawn.append(given[6]) or {})
    job = {
        "format_version": 1,
        "output": "out",
        "matrix": {"source": "G.npy", "grid": [8, 16, 24]},
        "data": {"b": "b.npy", "sigma": float(p.sigma)},
        "model": {"weights": "w.npy"},
        "report": {"checkerboard": False},
    }
    done = ts.run(job | JOBS[kind])
    assert sum(rows) == 0
    assert np.abs(drawn[0] - matrix @ done.x).max() < 1e-3 * p.sigma
    stage = done.record["stages"]["solve"]
    assert (7 in stage["outliers"]) == (kind == "outliers")
    assert bool(stage.get("plan", {}).get("tol")) == (kind == "planned")
