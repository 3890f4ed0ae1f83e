"""One level of a two-channel filter bank along one axis, for any length, without expansion.

A level maps N samples to N coefficients. Written interleaved, with approximations in the even
places and details in the odd ones, the analysis and the synthesis have the same form:

    out[i] = Σₜ taps[i mod 2, t] · in[extend(i + t − reach)],

where ``extend`` mirrors about the end samples, or wraps around. Both keep the parity of an index,
which is why the synthesis inverts the analysis at the edges too.
"""

import functools
from dataclasses import dataclass

import numpy as np
import pywt

from terasolve.arrays import Array, kernel

#: Our wavelets with symmetric edges, and PyWavelets' names for their filters.
SYMMETRIC = {"cdf97": "bior4.4", "cdf53": "bior2.2"}


def wavelet_names() -> list[str]:
    """Every wavelet that can be asked for. The discrete Meyer filters do not reconstruct."""
    return [*SYMMETRIC, *(name for name in pywt.wavelist(kind="discrete") if name != "dmey")]


@dataclass(frozen=True)
class FilterBank:
    """Taps of shape (2, 2·reach + 1) for even and odd outputs."""

    analysis: Array
    synthesis: Array
    symmetric: bool

    def analyse(self, samples: Array) -> Array:
        """One level of a (before, N, after) array: approximations first, then details."""
        return self._level(samples, self.analysis, into_bands=True, transpose=False)

    def synthesise(self, bands: Array) -> Array:
        """The inverse of `analyse`."""
        return self._level(bands, self.synthesis, into_bands=False, transpose=False)

    def synthesise_transpose(self, samples: Array) -> Array:
        """The transpose of `synthesise`."""
        return self._level(samples, self.synthesis, into_bands=True, transpose=True)

    def _level(self, source: Array, taps: Array, *, into_bands: bool, transpose: bool) -> Array:
        length = source.shape[1]
        # Wrapping needs an even length, so an odd last sample joins the approximations unchanged.
        filtered = length if self.symmetric else length - length % 2
        source, result = np.ascontiguousarray(source), np.zeros(source.shape, source.dtype)
        taps, out_in_bands = taps.astype(source.real.dtype), into_bands != transpose
        _filter(source, result, taps, filtered, self.symmetric, out_in_bands, transpose)
        if filtered < length:
            places = (length // 2, length - 1) if into_bands else (length - 1, length // 2)
            result[:, places[0]] = source[:, places[1]]
        return result


@functools.cache
def filter_bank(name: str) -> FilterBank:
    """The filters of a wavelet, aligned like PyWavelets' ``periodization`` mode."""
    wavelet = pywt.Wavelet(SYMMETRIC.get(name, name))
    reach = wavelet.dec_len // 2 + 1
    analysis, synthesis = np.zeros((2, 2, 2 * reach + 1))
    pairs = [(wavelet.dec_lo, wavelet.rec_lo), (wavelet.dec_hi, wavelet.rec_hi)]
    for band, (decompose, reconstruct) in enumerate(pairs):
        for t in range(wavelet.dec_len):
            # Coefficient 2k + band meets the sample that lies ``shift`` places after it.
            shift = wavelet.dec_len // 2 - t - band
            analysis[band, reach + shift] = decompose[t]
            synthesis[(band + shift) % 2, reach - shift] = reconstruct[-1 - t]
    return FilterBank(analysis, synthesis, name in SYMMETRIC)


@kernel
def _filter(
    source: Array,
    result: Array,
    taps: Array,
    length: int,
    symmetric: bool,
    out_in_bands: bool,
    transpose: bool,
) -> None:
    """The module's formula or its transpose. Its ``out``, or else its ``in``, lies band by band."""
    reach, approximations = taps.shape[1] // 2, (source.shape[1] + 1) // 2
    period = 2 * length - 2 if symmetric else length
    for before in range(source.shape[0]):
        given, found = source[before], result[before]
        for i in range(length):
            out = i // 2 + (i % 2) * approximations if out_in_bands else i
            for t in range(taps.shape[1]):
                tap = taps[i % 2, t]
                if tap == 0:
                    continue
                j = i + t - reach
                if j < 0 or j >= length:
                    j %= period
                    if j >= length:
                        j = period - j
                if not out_in_bands:
                    j = j // 2 + (j % 2) * approximations
                to, of = (j, out) if transpose else (out, j)
                for after in range(given.shape[1]):
                    found[to, after] += tap * given[of, after]
