"""A job whose store was written without row sums adds them when its prior needs them."""

import numpy as np
import pytest
from operator_kinds import GRID, smooth_rows
from oracles import distance

import terasolve as ts
from terasolve.job import stages
from terasolve.operators.inheritance import Inheritance
from terasolve.store.blocks import EncodedBlock

ROWS = smooth_rows()
ANOMALY = ROWS @ np.sin(np.arange(ROWS.shape[1]) / 20)


def night(prior, **solve):
    np.save("b.npy", ANOMALY + prior * ROWS.sum(axis=1))
    job = {"format_version": 1, "output": "out", "matrix": {"source": "G.npy", "grid": list(GRID)}}
    job |= {"data": {"b": "b.npy"}, "model": {"prior": prior}, "compress": {"tol": 0.01}}
    return ts.run(job | {"solve": {"damping": 1, **solve}, "report": {"checkerboard": False}})


def rows_read(run):
    return run.record["stages"]["compress"]["rows_read"]


@pytest.fixture(autouse=True)
def released_store(monkeypatch):
    monkeypatch.setattr(stages.page, "figures", lambda *_, **__: {})
    np.save("G.npy", ROWS)
    with monkeypatch.context() as earlier:
        earlier.setattr(EncodedBlock, "with_arrays", lambda block, **_: block)
        earlier.setattr(Inheritance, "with_all_sums", lambda self, *_: self)
        night(0.0)


def test_a_constant_prior_costs_one_pass_and_no_accuracy():
    plain, beside, later = night(0.0), night(2670.0), night(2000.0)
    assert [rows_read(run) for run in (plain, beside, later)] == [0, len(ROWS), 0]
    right = np.linalg.solve(ROWS.T @ ROWS + np.eye(ROWS.shape[1]), ROWS.T @ ANOMALY)
    for change in (beside.x - 2670, later.x - 2000):
        assert distance(change, right) < 1.01 * distance(plain.x, right)
    assert night(2000.0).record["same_as"] == later.record["run"]


def test_a_job_that_refines_needs_no_sums():
    assert rows_read(night(2670.0, refine=True)) == 0
