import numpy as np
from oracles import entries

import terasolve as ts


def test_kernel_is_reciprocal_sums_to_the_travel_time_and_hugs_its_path():
    A = ts.problems.finite_frequency(
        [[-30, 0], [30, 0]], [[30, 0], [-30, 0]], 80, layers=12, cells=48
    )
    there, back = entries(A)
    np.testing.assert_allclose(there, back, atol=1e-5 * there.max())
    np.testing.assert_allclose(there.sum(), 6371 * np.pi / 3 / 4, rtol=1e-5)
    cells = A.grid.to_cells(there)
    assert not cells[:, 1:].any()
    assert not cells[6:].any()
    np.testing.assert_allclose(cells[:, 0], cells[:, 0, ::-1], atol=1e-5 * there.max())
