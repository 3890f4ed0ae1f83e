"""Numbers that stand for "no value", found among ordinary ones."""

import numpy as np

from terasolve.arrays import Array
from terasolve.errors import warn

_NINES = [10.0**digits - less for digits in range(3, 11) for less in (1, 0.75, 0.1, 0.01, 0.001)]
_INTEGER_LIMITS = [2.0**15 - 1, 2.0**15, 2.0**16 - 1, 2.0**31 - 1, 2.0**31]
#: In single precision too, unless that rounds the nines away.
_KNOWN = [*_NINES, *(v for v in np.array(_NINES, np.float32).tolist() if v % 10), *_INTEGER_LIMITS]
#: Fill values from 1e20 (climate models) to 1e32 (Geosoft) and 3.4e38 are too many to list.
_HUGE = float(np.float32(1e20)) * (1 - 1e-6)


def sentinels(values: Array) -> Array:
    """The flat indices of well-known fill values that lie far from all other values."""
    if values.dtype.kind not in "iuf":
        return np.empty(0, int)
    flat = values.reshape(-1).astype(float, copy=False)
    size = np.abs(flat)
    finite = np.isfinite(flat)
    suspect = finite & (np.isin(size, _KNOWN) | (size >= _HUGE))
    others = flat[finite & ~suspect] if suspect.any() else flat[:0]
    if not others.size:
        return np.empty(0, int)
    low, high, found = others.min(), others.max(), flat[suspect]
    gap = np.maximum(low - found, found - high)
    # A real 999 at the top of its range is likelier than a real -999 at the bottom.
    far = gap > np.maximum(np.where(found < 0, 0.5, 3) * (high - low), 0.3 * np.abs(found))
    far &= (np.abs(found) < _HUGE) | (np.abs(found) / 1e6 > max(-low, high))
    return np.asarray(np.flatnonzero(suspect)[far])


def warn_of_sentinels(source: str, values: Array) -> None:
    if (found := sentinels(values)).size:
        others = np.delete(values.reshape(-1), found)
        others = others[np.isfinite(others)]
        warn(
            f"{source} holds {float(values.flat[found[0]]):.10g} at index {found[0]}, and "
            f"{found.size:,} such value(s) in all, among others from {others.min():.6g} to "
            f"{others.max():.6g}. They are read as numbers: if they mark missing values, drop "
            "those rows here and in the matrix."
        )
