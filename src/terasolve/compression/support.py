"""The transform of one sparse row, at the cost of the boxes around its support."""

import math

import numpy as np

from terasolve.arrays import Array, Scratch
from terasolve.compression.box import Box, boxes, multiply_axes
from terasolve.compression.transform import Profiles, Transform, multiply_axis

#: Boxes end at multiples of this share of an axis, so that rows can share their matrices.
_GRAINS = 16
#: A layer's coefficients go as about this power of its energy.
SPARSITY = 0.35


class Support:
    """The row's ``coefficients``, box after box, up to each of the ``ends``.

    Profiles too faint to matter, up to the energy ``faint``, are ``lost`` before the wavelets.
    """

    def __init__(
        self, places: Array, entries: Array, transform: Transform, faint: float, scratch: Scratch
    ) -> None:
        shape, profiles, dtype = transform.shape, transform.profiles, entries.dtype
        axes = [axis for axis in transform.axes if not (profiles and axis == profiles.axis)]
        apart = [axis for axis in range(len(shape)) if axis not in transform.axes]
        grains = [-(-size // _GRAINS) if axis in axes else 0 for axis, size in enumerate(shape)]
        found = boxes(places, entries, shape, apart, scratch, grains)
        self._shape, self._scratch, self.lost = shape, scratch, 0.0
        self._parts: list[tuple[Box, list[Array | None]]] = []
        room = scratch(
            "coefficients", (len(found) * math.prod(shape[a] for a in transform.axes),), dtype
        )
        ends = [0]
        for box in found:
            if profiles is not None:
                box = self._in_profiles(box, profiles, faint / len(found))
            matrices: list[Array | None] = [None] * len(shape)
            reached, grams = list(box.indices), list(matrices)
            for axis in axes:
                start, stop = int(reached[axis][0]), int(reached[axis][-1]) + 1
                reached[axis], matrices[axis], grams[axis] = transform.along(axis).over(
                    start, stop, dtype
                )
            ends.append(ends[-1] + math.prod(indices.size for indices in reached))
            values = multiply_axes(box.values, matrices, scratch, room[ends[-2] : ends[-1]])
            self._parts.append((Box(values, reached), grams))
        self.coefficients, self.ends = room[: ends[-1]], np.array(ends)

    def _in_profiles(self, box: Box, profiles: Profiles, faint: float) -> Box:
        """In the family, or else the matrix, whose first few profiles hold all but ``faint``."""
        axis, (count, size, _) = profiles.axis, profiles.families.shape
        given = box.values.reshape(math.prod(box.values.shape[:axis]), box.values.shape[axis], -1)
        frame = profiles.frame[:, box.indices[axis]]
        gram = (given @ given.conj().swapaxes(1, 2)).real.sum(axis=0)
        energies = np.maximum(np.vecdot(frame @ gram, frame), 0)
        layers = profiles.extra + np.flatnonzero(frame[profiles.extra :].any(axis=1))
        total = energies[layers].sum()
        if count:
            own = energies[: profiles.extra].reshape(count, size)
            best = int(
                np.argmin((own**SPARSITY).sum(axis=1) + (total - own.sum(axis=1) >= faint) * size)
            )
            if total - own[best].sum() < faint:
                layers = best * size + np.arange(size)
        left = total - energies[layers].cumsum()
        layers = layers[: 1 + np.count_nonzero(left[:-1] >= faint)]
        self.lost += max(left[layers.size - 1], 0.0) if faint > 0 else 0.0
        turned = self._scratch("profiles", (len(given), layers.size, given.shape[2]), given.dtype)
        multiply_axis(frame[layers].astype(given.dtype), given, turned)
        indices = [layers if a == axis else own for a, own in enumerate(box.indices)]
        return Box(turned.reshape([own.size for own in indices]), indices)

    def error(self, places: Array, kept: Array) -> float:
        """The energy that the row loses with only these values. The coefficients are used up.

        What is lost reaches outside the boxes, so its energy comes from the Gram matrices.
        """
        self.coefficients[places] -= kept
        energies = (
            np.vdot(box.values, multiply_axes(box.values, grams, self._scratch)).real
            for box, grams in self._parts
        )
        return self.lost + max(float(sum(energies)), 0.0)

    def places(self, inside: Array) -> Array:
        """Rising places among the ``coefficients`` as flat places in the grid."""
        cuts = inside.searchsorted(self.ends)
        return np.concatenate(
            [
                box.places(inside[cuts[i] : cuts[i + 1]] - self.ends[i], self._shape)
                for i, (box, _) in enumerate(self._parts)
            ]
        )
