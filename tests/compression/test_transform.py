import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st
from oracles import distance, random

from terasolve.compression.filters import filter_bank, wavelet_names
from terasolve.compression.transform import Transform


@pytest.mark.parametrize("name", ["haar", "db4", "sym5", "coif2", "bior3.3", "rbio2.4"])
def test_periodic_level_is_pywavelets(rng, name):
    x = random(rng, 48)
    expected = np.concatenate(pywt.dwt(x, name, mode="periodization"))
    assert distance(filter_bank(name).analyse(x[None, :, None]).ravel(), expected) < 1e-13


@pytest.mark.parametrize("length", [20, 21])
def test_cdf97_level_is_pywavelets_with_mirrored_edges(rng, length):
    x = random(rng, length)
    low, high = pywt.dwt(x, "bior4.4", mode="reflect")
    expected = np.concatenate([low[2 : 2 + (length + 1) // 2], high[2 : 2 + length // 2]])
    assert distance(filter_bank("cdf97").analyse(x[None, :, None]).ravel(), expected) < 1e-13


@given(
    name=st.sampled_from(["cdf97"] * 30 + wavelet_names()),
    shape=st.lists(st.sampled_from([1, 2, 3, 13, 16, 37]), max_size=2),
    long=st.sampled_from([1, 5, 257, 1031]),
    place=st.integers(0, 2),
)
def test_inverse_and_inverse_transpose(name, shape, long, place):
    shape.insert(place, long)
    rng, transform = np.random.default_rng(0), Transform(name, tuple(shape), ())
    row, x = random(rng, (2, 1, int(np.prod(shape)), 1))
    coefficients = transform.apply("analyse", row.copy())
    # PyWavelets gives some filters to only 11 digits.
    assert distance(transform.apply("synthesise", coefficients.copy()), row) < 1e-9
    dual = transform.apply("synthesise_transpose", x.copy())
    assert abs(np.vdot(coefficients, dual) - np.vdot(row, x)) < 1e-9 * row.size


def test_untransformed_axes_do_not_mix():
    row = np.zeros((4, 3, 8))
    row[:, 1] = 1
    found = Transform("cdf97", row.shape, (1,)).apply("analyse", row.reshape(1, -1, 1))
    assert np.flatnonzero(np.abs(found) > 1e-9).tolist() == [8]
