"""The sums of a matrix's rows over ranges of its columns: the image of a constant model.

An approximate operator that knows them exactly can take a large constant, such as a background
density, without its error acting on that constant.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from terasolve.arrays import Array, DType, double_dtype, spans
from terasolve.cluster.runner import Runner
from terasolve.operators.block import Rows
from terasolve.spaces.space import Space

#: Ranges of columns in rising order, each as its first column and its end. They do not overlap.
Ranges: TypeAlias = Sequence[tuple[int, int]]

#: Ranges that a loaded block is summed over at once. Each takes a vector as long as a row.
_RANGES_AT_ONCE = 4


@dataclass(frozen=True)
class RowSums:
    """The ranges of columns over which exact sums are known, and the way to get them."""

    ranges: Ranges
    #: Gives an array of shape (rows, ranges asked for), in double precision. Each range that is
    #: asked for must be a run of consecutive ``ranges``.
    read: Callable[[Ranges, Runner], Array]
    #: The operator is exact and `read` is a pass over it, so any range at all can be asked for.
    from_a_pass: bool = False

    @classmethod
    def held(cls, ranges: Ranges, table: Array) -> "RowSums":
        """From a table in memory that has a column for each range."""
        return cls(ranges, lambda wanted, _: merged(table, ranges, wanted))


def ranges_of(space: Space) -> Ranges:
    """The columns of each part of a space."""
    ends = itertools.accumulate((int(part.columns) for part in space.parts), initial=0)
    return list(itertools.pairwise(ends))


def merged(table: Array, ranges: Ranges, wanted: Ranges) -> Array:
    """From the sums over ``ranges``, those over the ``wanted`` runs of them."""
    starts = np.array([start for start, _ in ranges])
    runs = (slice(*np.searchsorted(starts, ends)) for ends in wanted)
    return np.column_stack([table[:, run].sum(axis=1) for run in runs])


def common_ranges(proposed: Ranges, whole: Ranges, unknown: Ranges = ()) -> Ranges:
    """The finest ranges that suit several operators at once. These three may overlap.

    The columns are cut at the ends of the ``proposed`` ranges, but never inside one that must
    stay ``whole``. A range that then meets an ``unknown`` one is left out.
    """
    ends = sorted({end for own in (*proposed, *whole, *unknown) for end in own})
    whole, unknown = list(set(whole)), list(set(unknown))
    cuts = [end for end in ends if not any(start < end < stop for start, stop in whole)]
    return [
        (first, last)
        for first, last in itertools.pairwise(cuts)
        if not any(first < stop and start < last for start, stop in unknown)
    ]


def gaps(ranges: Ranges, columns: int) -> Ranges:
    """The columns that none of the ranges covers."""
    ends = [0, *itertools.chain(*ranges), columns]
    return [
        (start, stop) for start, stop in zip(ends[::2], ends[1::2], strict=True) if start < stop
    ]


def indicators(ranges: Ranges, columns: int, dtype: DType) -> Array:
    """For each range, a vector in double precision that is 1 within it and 0 elsewhere."""
    vectors = np.zeros((columns, len(ranges)), double_dtype(dtype))
    for number, (start, stop) in enumerate(ranges):
        vectors[start:stop, number] = 1
    return vectors


def sums_of(rows: Rows, ranges: Ranges, dtype: DType) -> Array:
    """The sums of loaded rows of a matrix of this type, accumulated in double precision."""
    batches = (ranges[batch] for batch in spans(len(ranges), _RANGES_AT_ONCE))
    return np.hstack([rows.forward(indicators(own, rows.shape[1], dtype)) for own in batches])
