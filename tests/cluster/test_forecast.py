from pathlib import Path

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
