"""The warning of a model at the edge of its grid. Any other warning fails a test."""

from pathlib import Path

import numpy as np
import pytest

import terasolve as ts

EAST, NORTH, NOISE = np.random.default_rng(0).uniform(0, 2000, (3, 200))
BODY = ts.Grid.from_edges([-150, -450], [800, 1200], [700, 1200])
SLOPE = EAST / 900


def survey(regional, **keys):
    b = ts.problems.gravity((EAST, NORTH, 0 * EAST), BODY) @ [400.0] + (NOISE - 1000) / 30_000
    places = {"easting": EAST, "northing": NORTH, "upward": 0}
    return ts.surveys.Survey("gravity", b + regional, **places, sigma=0.02, **keys)


def test_a_slope_piles_up_at_the_bottom_unless_there_is_a_trend():
    with pytest.warns(ts.TerasolveWarning, match="bottom of the mesh.*a trend"):
        survey(SLOPE).solve()
    for sound in (survey(SLOPE, trend=1), survey(0)):
        assert sound.solve().chi2 == pytest.approx(1, abs=0.01)


def test_a_source_beyond_the_grid_names_its_side():
    beyond = ts.Grid.from_edges([-50, -300], [0, 2000], [2100, 2500])
    field = ts.problems.gravity((EAST, NORTH, 0 * EAST), beyond) @ [2000.0]
    with pytest.warns(ts.TerasolveWarning, match="mesh's east side.*padding"):
        survey(field, cell=100, depth=1000, exponent=0.5).solve()


def test_a_prior_that_is_strongest_at_the_bottom_is_not_piling():
    plain = survey(0)
    prior = plain.grid.to_columns(-plain.grid.centers[0][:, None, None] * 5)
    assert survey(plain.A @ prior).solve(prior=prior).chi2 == pytest.approx(1, abs=0.01)


def test_a_job_reports_it():
    table = np.c_[EAST, NORTH, survey(SLOPE).b]
    np.savetxt("s.csv", table, delimiter=",", header="x,y,g", comments="")
    job = {
        "format_version": 1,
        "output": "out",
        "survey": {"field": "gravity", "easting": "s.csv:x", "northing": "s.csv:y", "upward": 0},
        "data": {"b": "s.csv:g", "sigma": 0.02},
        "report": {"holdout": False, "checkerboard": False},
    }
    with pytest.warns(ts.TerasolveWarning, match="piles up"):
        run = ts.run(job)
    assert "piles up at the bottom" in Path(run.folder, "report.html").read_text()
