"""The tables of an FFT operator count against ``memory=``."""

import gc
import re
import tracemalloc

import numpy as np
import pytest
from operator_kinds import scattered_stations

import terasolve as ts
from terasolve.cluster.memory import parse_memory
from terasolve.cluster.runner import LocalRunner
from terasolve.problems import scattered
from terasolve.problems.gridded import check_fft_memory


@pytest.fixture(scope="module")
def survey():
    stations, grid = scattered_stations(300, (10, 40, 40))
    return stations, grid, ts.problems.gravity(stations, grid, fft=True)


def advice(refusal):
    return re.search(r"Raise memory to '(.*?)'", str(refusal.value))[1]


def test_the_sizes_are_foreseen_and_cover_a_product(survey):
    stations, grid, A = survey
    (tables,), expected = A._origin.tables, scattered.expected_tables(stations, grid)
    assert tables.nbytes <= expected.nbytes < 1.5 * tables.nbytes
    x = np.ones(A.shape[1])
    A.H @ (A @ x)
    tracemalloc.start()
    A.H @ (A @ x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The planes of so small a lattice are transformed all together, which copies them once more.
    assert expected.scratch == tables.scratch
    assert peak / 2.5 < tables.scratch < 2 * peak


def test_a_small_budget_is_refused_with_advice_that_suffices(survey, monkeypatch):
    stations, grid, A = survey
    b, terms = A @ np.ones(A.shape[1]), {"damping": 1.0, "rtol": 0.01}
    for X, rows in [(A, b), (ts.hstack([A, np.ones((300, 1))])[::-2], b[::-2])]:
        with pytest.raises(ts.TerasolveError, match="The FFT operator") as late:
            ts.solve(X, rows, memory="5MB", **terms)
        assert ts.solve(X, rows, memory=advice(late), **terms).converged
    monkeypatch.setattr(scattered, "lattice", None)
    with pytest.raises(ts.TerasolveError, match="The FFT operator") as early:
        check_fft_memory(stations, grid, True, LocalRunner("5MB"))
    assert parse_memory(advice(early)) >= parse_memory(advice(late))
    check_fft_memory(stations, grid, True, LocalRunner(advice(early)))
    check_fft_memory(stations, grid, False, LocalRunner("5MB"))


def test_tables_are_charged_once_and_released(survey):
    A, runner = survey[2], LocalRunner("20MB")
    whole, first = runner.spare, A._passes(runner)
    left = runner.spare
    assert left < whole
    second = ts.vstack([A, A[:5]])._passes(runner)
    del first
    assert runner.spare == left
    del second
    gc.collect()
    assert runner.spare == whole
