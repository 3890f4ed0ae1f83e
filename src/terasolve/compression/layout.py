"""The cells in which wavelets act on a space's columns."""

import itertools
from collections.abc import Mapping

import numpy as np

from terasolve.arrays import Array, aligned_empty
from terasolve.compression.transform import AxisTransform, Direction, Profiles, Transform
from terasolve.spaces.grid import Grid
from terasolve.spaces.space import Space


class Layout:
    """The cells of each part's grid, end to end. Neighbouring parts with none share one axis."""

    def __init__(self, space: Space, learned: Mapping[str, Array] | None = None) -> None:
        self.profiles = None
        if learned and "depth_profiles" in learned:
            square, axis = learned["depth_profiles"], int(learned["depth_axis"][0])
            families = learned.get("depth_families", np.empty((0, 0, len(square))))
            self.profiles = Profiles(axis, AxisTransform(square), families)
        self.grids: list[Grid] = []
        for gridded, run in itertools.groupby(space.parts, _has_own_wavelets):
            parts = list(run)
            own = [part for part in parts if isinstance(part, Grid)]
            self.grids += own if gridded else [Grid((sum(part.columns for part in parts),))]
        self._ends = [0, *itertools.accumulate(grid.cells for grid in self.grids)]
        self.columns, self.cells = space.columns, self._ends[-1]
        #: Each column's cell; None if that is the column's own number.
        self.places = self.grids[0]._places
        if self.grids[1:] and any(grid._places is not None for grid in self.grids):
            self.places = np.concatenate(
                [
                    start + (np.arange(grid.cells) if grid._places is None else grid._places)
                    for grid, start in zip(self.grids, self._ends, strict=False)
                ]
            )

    @property
    def extra(self) -> int:
        """The places that families of profiles take, before those of the cells."""
        return self.profiles.extra * self.cells // self.grids[0].shape[0] if self.profiles else 0

    def apply(self, wavelet: str, direction: Direction, values: Array, spare: Array) -> Array:
        """As `Transform.apply`."""
        for span, transform in self.transforms(wavelet):
            if len(self.grids) == 1:
                return transform.apply(direction, values, spare)
            own = aligned_empty(values[:, span].shape, values.dtype)
            own[:] = values[:, span]
            values[:, span] = transform.apply(direction, own)
        return values

    def transforms(self, wavelet: str) -> list[tuple[slice, Transform]]:
        """For each run of cells."""
        return [
            (
                slice(start, start + grid.cells),
                Transform(wavelet, grid.shape, grid.untransformed, self.profiles),
            )
            for grid, start in zip(self.grids, self._ends, strict=False)
        ]


def _has_own_wavelets(part: Space) -> bool:
    return isinstance(part, Grid) and part != Grid((part.columns,))
