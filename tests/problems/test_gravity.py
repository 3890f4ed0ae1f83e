import numpy as np
import pytest
from oracles import distance

import terasolve as ts


@pytest.mark.parametrize("flip", [1, -1])
def test_far_prism_is_a_point_mass(flip):
    grid = ts.Grid.from_edges([-1005, -995][::flip], [195, 205], [-5, 5])
    found = ts.problems.gravity([[300, 0, 0]], grid, dtype="float64") @ np.array([2000.0])
    expected = 1e5 * 6.6743e-11 * 2e6 * 1000 / (300**2 + 200**2 + 1000**2) ** 1.5
    assert found[0] == pytest.approx(expected, rel=1e-6)


def test_generated_data_are_the_models(small):
    assert distance(small.dense @ small.x, small.b) == pytest.approx(0.01, rel=0.2)


def test_bad_stations():
    with pytest.raises(ts.TerasolveError, match=r"shape \(m, 3\)"):
        ts.problems.gravity(np.ones((4, 2)), ts.Grid.from_edges([0, 1], [0, 1], [0, 1]))
    with pytest.raises(ts.TerasolveError, match="from_edges"):
        ts.problems.gravity(np.ones((4, 3)), (1, 1, 1))
