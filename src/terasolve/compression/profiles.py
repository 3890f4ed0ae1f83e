"""Profiles along one axis, learned from sample rows. Thin kernels need only a few in depth."""

import math
from collections.abc import Sequence

import numpy as np

from terasolve.arrays import Array, Scratch, adjoint_of, double_dtype
from terasolve.compression.box import Box, boxes
from terasolve.compression.coder import ExplicitRows, Space, entries_of
from terasolve.compression.layout import Layout
from terasolve.compression.support import SPARSITY
from terasolve.compression.transform import DENSE_LENGTH
from terasolve.operators.sparse import SparseRows, dense_values

#: Rows are taken in until they have so many entries, but no fewer than so many rows.
_ENTRIES, _FEWEST = 1 << 22, 16
#: Families of profiles for sparse rows, and the profiles in each. On surface-wave kernels they save
#: a third of the coefficients, and twice as many families another tenth.
_FAMILIES, _MEMBERS = 4, 4


def axes_for_profiles(layout: Layout) -> list[int]:
    """Those along which one matrix is the whole transform, if others are left for wavelets."""
    (_, transform), *others = layout.transforms("cdf97")
    usable = not others and len(transform.axes) > 1
    return [axis for axis in transform.axes if usable and transform.shape[axis] <= DENSE_LENGTH]


def learn_profiles(rows: Sequence[ExplicitRows], space: Space) -> dict[str, Array]:
    """The principal components along that axis on which the fewest of them hold the rows."""
    shape, scratch = space.layout.grids[0].shape, Scratch()
    count = max(_FEWEST, _ENTRIES * len(rows) // max(sum(map(entries_of, rows)), 1))
    rows = rows[:: math.ceil(len(rows) / count)]
    grams = {a: np.zeros((len(rows), shape[a], shape[a])) for a in axes_for_profiles(space.layout)}
    for number, row in enumerate(rows):
        for box in _boxes(row, space, scratch):
            for axis, own in grams.items():
                lines = np.moveaxis(box.values, axis, 0).reshape(box.values.shape[axis], -1)
                own[number][np.ix_(*2 * [box.indices[axis]])] += (lines @ adjoint_of(lines)).real

    def needed(axis: int) -> float:
        """About the coefficients of a row in that axis's components, over those of its lines."""
        gram = grams[axis].sum(axis=0)
        after, before = (
            np.maximum(e, 0) ** SPARSITY for e in (np.linalg.eigvalsh(gram), gram.diagonal())
        )
        return float(after.sum() / (before.sum() or 1.0))

    axis = min(grams, key=needed)
    learned = {"depth_axis": np.array([axis]), "depth_profiles": _components(grams[axis])}
    if (
        axis == 0
        and isinstance(rows[0], SparseRows)
        and len(rows) >= 2 * _FAMILIES
        and shape[0] > 2 * _MEMBERS
    ):
        # Rows differ most in how much they have of the second component, beside the first.
        first, second = learned["depth_profiles"][:2]
        alike = np.array_split(np.argsort(first @ grams[0] @ second, kind="stable"), _FAMILIES)
        learned["depth_families"] = np.array(
            [_components(grams[0][own])[:_MEMBERS] for own in alike]
        )
    return learned


def _components(grams: Array) -> Array:
    """Largest first. Layers that no row reaches stay as they are, so that no profile has them."""
    gram = grams.sum(axis=0)
    reached, profiles = np.flatnonzero(gram.diagonal()), np.zeros_like(gram)
    profiles[: reached.size, reached] = np.linalg.eigh(gram[np.ix_(reached, reached)])[1].T[::-1]
    profiles[reached.size :] = np.delete(np.eye(len(gram)), reached, axis=0)
    return np.asarray(profiles)


def _boxes(row: ExplicitRows, space: Space, scratch: Scratch) -> list[Box]:
    """A weighted row of norm 1."""
    grid, places = space.layout.grids[0], space.layout.places
    sparse = isinstance(row, SparseRows) and places is None
    columns, values = (row.indices, row.data) if sparse else (slice(None), dense_values(row)[0])  # type: ignore[union-attr]
    values = np.multiply(values, space.factors[columns], dtype=double_dtype(values.dtype))
    if not (length := np.linalg.norm(values)):
        return []
    values = (values / length).astype(space.dtype)
    if sparse:
        return boxes(columns, values, grid.shape, grid.untransformed, scratch)  # type: ignore[arg-type]
    cells = np.zeros(grid.cells, values.dtype)
    cells[slice(None) if places is None else places] = values
    return [Box(cells.reshape(grid.shape), [np.arange(length) for length in grid.shape])]
