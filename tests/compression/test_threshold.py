"""Thresholds, against sorting."""

import numpy as np
import pytest

from terasolve.arrays import Scratch
from terasolve.compression.threshold import Selector

#: Lengths on both sides of those at which the kernels cut a row.
INDPTR = np.cumsum([0, 65, 0, 1, 4096, 63, 9001, 64, 4097])


def rows_of(kept, coefficients):
    """Each row's magnitudes and kept places, once its stated loss has been checked."""
    cuts = np.cumsum(kept.counts)[:-1]
    places, values = np.split(kept.places, cuts), np.split(kept.values(coefficients.dtype), cuts)
    for i, row in enumerate(np.split(coefficients, INDPTR[1:-1])):
        miss = row.copy()
        miss[places[i]] -= values[i]
        assert kept.lost[i] == pytest.approx(np.linalg.norm(miss) ** 2, rel=1e-4, abs=1e-9)
        yield np.abs(row), places[i]


def test_within_keeps_the_largest_and_spends_the_budget(rng):
    coefficients = (rng.standard_normal(INDPTR[-1]) ** 5 / 1000).astype("float32")
    budgets = np.full(INDPTR.size - 1, 1e-3)
    kept = Selector(Scratch()).within(coefficients, INDPTR, budgets)
    for sizes, places in rows_of(kept, coefficients):
        assert places.tolist() == sorted(np.argsort(-sizes)[: places.size])
    assert kept.lost[np.diff(INDPTR) > 4000] == pytest.approx(1e-3, rel=0.1)


def test_largest_counts_nonzeros_and_breaks_ties_by_place(rng):
    coefficients = rng.integers(-20, 21, INDPTR[-1]).astype("float32") / 64
    kept = Selector(Scratch()).largest(coefficients, INDPTR, 0.1, 5000)
    for sizes, places in rows_of(kept, coefficients):
        count = np.count_nonzero(sizes)
        wanted = count and max(1, round(0.1 * min(count, 5000)))
        assert places.tolist() == sorted(np.argsort(-sizes, kind="stable")[:wanted])
