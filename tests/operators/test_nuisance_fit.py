"""The projection that removes nuisance columns, against arithmetic with 120 digits."""

import decimal
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from oracles import distance

import terasolve as ts
from terasolve.operators.nuisance import Nuisance
from terasolve.surveys.readings import indicators, nuisance

ROWS = 120
RNG = np.random.default_rng(0)
EAST, NORTH = RNG.integers(0, 20_000, (2, ROWS)).astype(float)
LINES, STATIONS, SENSORS = np.arange(ROWS) // 6, RNG.integers(0, 12, ROWS), RNG.integers(0, 4, ROWS)
SECONDS = 1.7e9 + 60.0 * np.arange(ROWS)


def powers(east, north, degree):
    pairs = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
    return np.column_stack([east**i * north**j for i, j in pairs])


def offsets(*families):
    return np.hstack([indicators(labels).toarray() for labels in families])


#: Each kind of columns, and the error allowed. Raw units magnify the rounding of the entries.
KINDS = {
    "a constant beside offsets": (np.c_[np.ones(ROWS), offsets(LINES)], 1e-14),
    "stations and events": (offsets(LINES, STATIONS), 1e-14),
    "three families": (offsets(LINES, STATIONS, SENSORS), 1e-13),
    "families in odd units": (offsets(LINES, STATIONS) * 3.0 ** np.arange(-16, 16), 1e-14),
    "a cubic beside offsets": (np.c_[powers(EAST, NORTH, 3), offsets(LINES)], 1e-11),
    "a raw quadratic": (powers(5e5 + EAST, 7e6 + NORTH, 2), 1e-8),
    "a raw drift on each line": (np.c_[offsets(LINES), offsets(LINES) * SECONDS[:, None]], 1e-13),
    "dependent dense columns": (np.c_[EAST, NORTH, EAST + NORTH, 0 * EAST], 1e-13),
}


def exactly(columns, precision, r):
    """What is left of r, and the rank, by Gram–Schmidt in decimal arithmetic."""
    precise = np.vectorize(decimal.Decimal, otypes=[object])
    with decimal.localcontext(prec=120):
        basis = []
        for column in (*(precise(columns) * precise(precision)).T, precise(r)):
            left = column
            for unit in basis:
                left = left - unit * (unit @ left)
            if left @ left > (column @ column) / 10**120:
                basis.append(left / (left @ left).sqrt())
    return left.astype(float), len(basis) - 1


@pytest.mark.parametrize("decades", [0, 6])
@pytest.mark.parametrize("kind", KINDS)
def test_the_projection_the_coefficients_and_the_rank(kind, decades):
    (columns, allowed), rng = KINDS[kind], np.random.default_rng(1)
    precision, r = 10 ** rng.uniform(0, decades, (ROWS, 1)), rng.standard_normal(ROWS)
    precision[[*range(6), 50, 77]] = 0
    fit = Nuisance(scipy.sparse.csr_array(columns), precision)
    left, rank = exactly(columns, precision, r)
    assert fit.rank == rank
    assert distance(fit.removed(r), left) < allowed
    assert distance(fit.removed(fit.removed(r)), fit.removed(r)) < 1e-14
    # A sum of large terms is known only to the rounding of those terms.
    found = fit.coefficients(r)
    rounding = 1e-13 * np.linalg.norm(precision[:, 0] * (np.abs(columns) @ np.abs(found)))
    assert np.linalg.norm(precision[:, 0] * (columns @ found) - (r - left)) < allowed + rounding


def test_complex_columns_of_data_are_fitted_each_by_itself():
    columns = KINDS["a cubic beside offsets"][0]
    fit = Nuisance(scipy.sparse.csr_array(columns), np.ones((ROWS, 1)))
    r = np.random.default_rng(2).standard_normal((ROWS, 3, 2)) @ [1, 1j]
    unit = columns / np.linalg.norm(columns, axis=0)
    fitted = unit @ np.linalg.lstsq(unit, r, rcond=1e-10)[0]
    assert distance(fit.removed(r), r - fitted) < 1e-11
    assert distance(columns @ fit.coefficients(r), fitted) < 1e-11


def test_a_straight_profile_has_a_trend_along_itself_only():
    along = np.random.default_rng(0).uniform(0, 300, ROWS)
    stations = np.column_stack([5e5 + 0.6 * along, 7e6 + 0.8 * along])
    assert Nuisance(nuisance(stations, 2, None), np.ones((ROWS, 1))).rank == 3


def test_with_every_row_left_out_nothing_is_fitted():
    fit, r = Nuisance(indicators(LINES), np.zeros((ROWS, 1))), np.ones((ROWS, 1))
    assert fit.rank == 0
    assert np.array_equal(fit.removed(r), r)
    assert not fit.coefficients(r).any()


@pytest.mark.parametrize(("degree", "dtype"), [(5, "f8"), (2, "f4")])
def test_a_trend_that_rounding_has_lost_is_reported(degree, dtype):
    columns = powers(5e5 + EAST / 4, 7e6 + NORTH / 4, degree).astype(dtype)
    with pytest.warns(ts.TerasolveWarning, match="Subtract the mean"):
        Nuisance(scipy.sparse.csr_array(columns), np.ones((ROWS, 1)))


@pytest.mark.parametrize("beside", ["a trend", "stations"])
def test_memory_grows_with_the_entries_of_50_000_offsets(beside):
    rng, rows = np.random.default_rng(0), 150_000
    if beside == "a trend":
        other = powers(5e5 + 2e4 * rng.random(rows), 7e6 + 2e4 * rng.random(rows), 2)
    else:
        other = indicators(rng.integers(0, 200, rows))
    parts = [scipy.sparse.csr_array(other), indicators(np.arange(rows) // 3)]
    columns, precision = scipy.sparse.hstack(parts, "csr"), 10 ** rng.uniform(0, 6, (rows, 1))
    tracemalloc.start()
    fit = Nuisance(columns, precision)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * columns.data.nbytes
    assert fit.rank == columns.shape[1] - 1
    r = precision * (columns @ rng.standard_normal((columns.shape[1], 1)))
    assert np.linalg.norm(fit.removed(r)) < 1e-14 * np.linalg.norm(r)
