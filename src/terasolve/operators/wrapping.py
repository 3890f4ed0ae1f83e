"""The one rule by which an operator that wraps others combines what they know.

A wrapper is linear in its parts. So its error is the same wrapper around their errors, and what
they know of each row goes where that row goes. A wrapper has only to say where each part lies,
and how to build itself around other parts.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from terasolve.arrays import Array, double_dtype
from terasolve.cluster.runner import Runner
from terasolve.labels import Axis, MatrixLabels
from terasolve.operators.knowledge import (
    Deviation,
    ErrorSizes,
    Knowledge,
    joint_advice,
    joint_deviation,
    knowledge_of,
    labels_of,
)
from terasolve.operators.operator import Operator
from terasolve.operators.row_sums import Ranges, RowSums, common_ranges, gaps
from terasolve.operators.sources import as_operator

#: Builds the same wrapper around other operators, which have the shapes of its parts.
Rewrap = Callable[[Sequence[Operator]], Operator]


@dataclass(frozen=True, eq=False)
class Placement:
    """Where one part lies in the operator that wraps it."""

    operator: Operator
    #: The wrapper's rows that it gives, and which of its own rows those are.
    rows: slice
    own_rows: slice | Array
    #: The wrapper's column at which it begins. None if the wrapper mixes or scales its columns.
    first_column: int | None


def combined(wrapper: Operator, placements: Sequence[Placement], rewrap: Rewrap) -> Knowledge:
    """What a wrapper knows, from what its parts know."""
    known = [knowledge_of(placement.operator) for placement in placements]
    pairs = list(zip(placements, known, strict=True))
    sums, deviation = _row_sums(wrapper, pairs), _deviation(wrapper, pairs, rewrap)
    needs_a_pass = any(own.row_sums and own.row_sums.from_a_pass for own in known)
    if sums and not sums.from_a_pass and needs_a_pass and deviation is None:
        # The sums that some parts hold spare neither an error nor the pass over the others.
        sums = Operator._knowledge(wrapper).row_sums
    return Knowledge(
        stands_for=" and ".join(sorted({own.stands_for for own in known})),
        row_cost=max(own.row_cost for own in known),
        own_threads=all(own.own_threads for own in known),
        row_sums=sums,
        deviation=deviation,
        row_places=_row_places(wrapper, pairs),
    )


def combined_labels(wrapper: Operator, placements: Sequence[Placement]) -> MatrixLabels:
    """A wrapper has labels for its rows if all of them have one, and those of any whole part."""
    pairs = [(place, labels_of(place.operator)) for place in placements]
    wide = (own for place, own in pairs if place.operator.shape[1] == wrapper.shape[1])
    columns = next((own.columns for own in wide if own.columns), ())
    named = [(place, own.rows) for place, own in pairs if own.rows is not None]
    if not named:
        return MatrixLabels(None, columns)
    m, pieces = wrapper.shape[0], {}
    for place, axis in reversed(named):
        if axis.coordinate is not None:
            pieces[place.rows.indices(m)[0]] = axis.coordinate[place.own_rows]
    whole = sum(map(len, pieces.values())) == m
    coordinate = np.concatenate([pieces[first] for first in sorted(pieces)]) if whole else None
    return MatrixLabels(Axis(named[0][1].name, m, coordinate), columns)


_Pairs = Sequence[tuple[Placement, Knowledge]]


def _deviation(wrapper: Operator, pairs: _Pairs, rewrap: Rewrap) -> Deviation | None:
    """The wrapper's error: the same wrapper around its parts' errors."""

    def wrapped(deviations: Sequence[Deviation | None]) -> Deviation | None:
        placed = list(zip((place for place, _ in pairs), deviations, strict=True))
        inexact = [(place, own) for place, own in placed if own is not None]
        if not inexact or not (sizes := _error_sizes(wrapper, inexact)).values.any():
            return None
        stand_ins = [
            _zeros_like(at.operator) if own is None else own.operator for at, own in placed
        ]
        share, mend = min(own.share for _, own in inexact), joint_advice([e for _, e in inexact])
        return Deviation(rewrap(stand_ins), share, mend, sizes=sizes)

    return joint_deviation([known.deviation for _, known in pairs], wrapped)


def _zeros_like(operator: Operator) -> Operator:
    return as_operator(scipy.sparse.csr_array(operator.shape, dtype=operator.dtype))


def _error_sizes(wrapper: Operator, inexact: Sequence[tuple[Placement, Deviation]]) -> ErrorSizes:
    cuts = [own.sizes.edges + at.first_column for at, own in inexact if at.first_column is not None]
    edges = np.unique(np.concatenate([[0, wrapper.shape[1]], *cuts]))
    values = np.zeros((wrapper.shape[0], edges.size - 1))
    for place, own in inexact:
        if place.first_column is None:
            values[place.rows] = own.sizes.values[place.own_rows].max(axis=1, keepdims=True)
        else:
            columns = edges[:-1] - place.first_column
            inside = (columns >= 0) & (columns < place.operator.shape[1])
            values[place.rows, inside] = own.sizes.at(columns[inside])[place.own_rows]
    return ErrorSizes(edges, values)


def _row_places(wrapper: Operator, pairs: _Pairs) -> Array | None:
    """The places are kept if at least half of the rows have one, as beside a few drill holes."""
    located = [(place, known.row_places) for place, known in pairs if known.row_places is not None]
    if not located:
        return None
    places = np.full((wrapper.shape[0], located[0][1].shape[1]), np.nan)
    for place, own in located:
        places[place.rows] = own[place.own_rows]
    missing = np.isnan(places[:, 0])
    if 2 * np.count_nonzero(missing) > len(places):
        return None
    # The other rows are put in a line far from all of these, so that they are not taken for alike.
    corner, extent = places[~missing].max(axis=0), np.ptp(places[~missing], axis=0).max() or 1.0
    places[missing] = corner + extent * np.linspace(2, 3, np.count_nonzero(missing))[:, None]
    return places


def _row_sums(wrapper: Operator, pairs: _Pairs) -> RowSums | None:
    """A range of columns has sums if every part that it meets has them for its share of it."""
    proposed: list[tuple[int, int]] = []
    whole: list[tuple[int, int]] = []
    unknown: list[tuple[int, int]] = []
    for place, known in pairs:
        if (first := place.first_column) is None:
            return None
        sums = known.row_sums
        own = [] if sums is None else sums.ranges
        divisible = sums is not None and sums.from_a_pass
        (proposed if divisible else whole).extend((a + first, b + first) for a, b in own)
        unknown.extend((a + first, b + first) for a, b in gaps(own, place.operator.shape[1]))
    if not (ranges := common_ranges(proposed, whole, unknown)):
        return None
    read = functools.partial(_read_sums, wrapper, pairs)
    return RowSums(ranges, read, from_a_pass=not whole and not unknown)


def _read_sums(wrapper: Operator, pairs: _Pairs, wanted: Ranges, runner: Runner) -> Array:
    table = np.zeros((wrapper.shape[0], len(wanted)), double_dtype(wrapper.dtype))
    for place, known in pairs:
        assert place.first_column is not None
        clipped = np.clip(np.array(wanted) - place.first_column, 0, place.operator.shape[1])
        met = clipped[:, 0] < clipped[:, 1]
        if met.any():
            assert known.row_sums is not None
            own = known.row_sums.read([(a, b) for a, b in clipped[met].tolist()], runner)
            table[place.rows, met] += own[place.own_rows]
    return table
