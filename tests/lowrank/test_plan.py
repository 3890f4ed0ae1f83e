from types import SimpleNamespace

import numpy as np
import pytest

import terasolve as ts
from terasolve.cluster.memory import Budget
from terasolve.cluster.runner import LocalRunner
from terasolve.lowrank.plan import own_batch
from terasolve.store.location import Location


@pytest.mark.parametrize(
    ("workers", "stored", "batches"), [(10, 55e9, 2), (100, 55e9, 1), (10, 3e12, 0)]
)
def test_the_plan_for_the_papers_problem_is_the_projected_one(workers, stored, batches):
    """As in docs/clusters.md. Uncompressed, the matrix outweighs the vectors."""
    M = ts.from_rows(
        np.zeros,
        shape=(2_968_933, 3_637_248),
        dtype="float32",
        density=16_000 / 3_637_248,
        block_rows=100_000,
    )
    M._store, runner = SimpleNamespace(nbytes=stored), LocalRunner()
    runner.workers, runner.budget = workers, Budget(64e9, 8)
    batch = own_batch(M, runner, 3008, Location.of("scratch"))
    assert (batch and np.ceil(3008 / workers / batch)) == batches
