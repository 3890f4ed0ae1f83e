from pathlib import Path

import numpy as np
import pytest

import terasolve as ts


def test_dry_runs_predict_size_and_passes_and_write_nothing(client):
    survey = ts.problems.gravity_survey(400, shape=(16, 24, 32))
    forecasts = (
        ts.compress(survey.A, "M.zarr", dry_run=True),
        ts.svd(survey.A, "S.zarr", rank=40, power_iterations=2, dry_run=True),
    )
    assert not list(Path().iterdir())
    M, S = ts.compress(survey.A, "M.zarr"), ts.svd(survey.A, "S.zarr", rank=40, power_iterations=2)
    for forecast, made, passes in zip(forecasts, (M, S), (1, S.passes), strict=True):
        assert forecast.stored_bytes == pytest.approx(made._store.nbytes, rel=0.2)
        assert forecast.passes == passes


def test_dry_runs_of_a_solve_and_a_job(small, example):
    terms = {"sigma": np.full(150, small.sigma), "weights": small.weights, "damping": 1.0}
    forecast = ts.solve(small.A, small.b, dry_run=True, **terms)
    assert forecast.passes == pytest.approx(ts.solve(small.A, small.b, **terms).passes, rel=0.5)
    with pytest.raises(ts.TerasolveError, match="b has 3 values"):
        ts.solve(small.A, [1, 2, 3], dry_run=True)

    example("survey")
    forecast = ts.run("survey/nightly.toml", dry_run=True)
    assert not Path("survey/results").exists()
    stages = ts.run("survey/nightly.toml").record["stages"]
    assert forecast.stages["solve"].passes == pytest.approx(stages["solve"]["passes"], rel=0.5)
    stored = sum(ts.open_matrix(f"survey/results/{name}.zarr")._store.nbytes for name in "MS")
    assert forecast.stored_bytes == pytest.approx(stored, rel=0.2)
