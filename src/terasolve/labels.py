"""The names and coordinates of an array's axes, and how two labelled arrays are matched.

xarray and pandas objects carry labels, and so do NetCDF and Zarr files. Two arrays that hold the
same cells or readings in another order are matched by them, and not by position.
"""

import hashlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from terasolve.arrays import Array
from terasolve.errors import TerasolveError, warn
from terasolve.fingerprint import fingerprint

#: Two coordinates are the same if they differ by under this share of the smallest step. Single
#: precision rounds a northing to a quarter of a metre.
_OF_A_STEP = 0.1
#: The usual names of the three directions in space.
_DIRECTIONS = {
    **dict.fromkeys(["upward", "up", "z", "elevation", "height", "depth", "downward"], "upward"),
    **dict.fromkeys(["northing", "north", "y", "latitude", "lat"], "northing"),
    **dict.fromkeys(["easting", "east", "x", "longitude", "lon"], "easting"),
}
#: The usual names of the axis of a Jacobian's rows, with no final s.
_OF_ROWS = {"row", "ob", "observation", "station", "reading", "measurement", "data", "ray", "path"}


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis of an array."""

    name: str
    length: int
    #: A number for each place, or None if the axis has no coordinate. Text is held as its hash.
    coordinate: Array | None = None

    @classmethod
    def of(cls, name: object, length: int, coordinate: Any = None) -> "Axis":
        """From a coordinate of any type, such as station names or dates."""
        values = None if coordinate is None else np.asarray(coordinate)
        if values is not None and values.dtype.kind == "M":
            values = values.astype("datetime64[ns]").view(np.int64)
        if values is not None and values.dtype.kind not in "iuf":
            values = np.array(list(map(_hash, values.ravel().tolist())), np.int64)
        return cls(str(name), length, values)

    @property
    def direction(self) -> str | None:
        """The direction in space that its name stands for, if any."""
        return _DIRECTIONS.get(self.name.lower())

    @property
    def only_counts(self) -> bool:
        """Whether it has no coordinate, or one that is just 0, 1, 2 and so on."""
        return self.coordinate is None or np.array_equal(self.coordinate, np.arange(self.length))


Axes = Sequence[Axis]


def shape_of(axes: Axes) -> tuple[int, ...]:
    """The shape of an array that has these axes."""
    return tuple(axis.length for axis in axes)


@dataclass(frozen=True, eq=False)
class MatrixLabels:
    """The labels of a matrix's rows, and the axes through which its columns run in C order."""

    rows: Axis | None = None
    columns: tuple[Axis, ...] = ()

    def stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The keys for a store's manifest and its arrays, which `restored` reads."""
        axes = {"row_labels": self.rows} if self.rows else {}
        axes |= {f"column_labels_{number}": axis for number, axis in enumerate(self.columns)}
        listed = [[key, axis.name, axis.length] for key, axis in axes.items()]
        arrays = {key: a.coordinate for key, a in axes.items() if a.coordinate is not None}
        return {"labels": listed} if listed else {}, arrays

    @property
    def fingerprint(self) -> str | None:
        """A name that changes with the coordinates, or None if there are none."""
        keys, arrays = self.stored()
        return fingerprint(keys, *arrays.values()) if arrays else None

    @classmethod
    def restored(cls, manifest: dict[str, Any], arrays: Any) -> "MatrixLabels":
        """From a store's manifest and its arrays."""
        listed = manifest.get("labels", [])
        axes = {key: Axis(name, length, arrays.get(key)) for key, name, length in listed}
        return cls(axes.pop("row_labels", None), tuple(axes.values()))


def is_xarray(thing: Any) -> bool:
    """Whether it is a ``DataArray``, without importing xarray."""
    return all(hasattr(thing, name) for name in ("dims", "coords", "data"))


def axes_of(thing: Any) -> tuple[Axis, ...]:
    """The axes of a ``DataArray``, a ``Series`` or a ``DataFrame``. Anything else has none."""
    if is_xarray(thing):
        indexes, sizes = thing.indexes, thing.sizes
        return tuple(Axis.of(name, sizes[name], indexes.get(name)) for name in thing.dims)
    if not hasattr(type(thing), "iloc"):
        return ()
    named = zip(thing.axes, ("index", "columns"), strict=False)
    axes = (Axis.of(index.name or default, len(index), index) for index, default in named)
    # pandas numbers whatever has no labels, and such numbers say nothing of another table.
    return tuple(Axis(axis.name, axis.length) if axis.only_counts else axis for axis in axes)


def unstacked_axes(thing: Any) -> tuple[Axis, ...]:
    """As `axes_of`, with each axis that ``stack`` made replaced by those that it was made from."""
    if not is_xarray(thing):
        return axes_of(thing)
    found: list[Axis] = []
    for name in thing.dims:
        index = thing.indexes.get(name)
        found += _levels(index) or [Axis.of(name, thing.sizes[name], index)]
    return tuple(found)


def _levels(index: Any) -> list[Axis]:
    """The levels of a ``MultiIndex`` that holds all their combinations in C order."""
    if getattr(index, "nlevels", 1) < 2:
        return []
    levels = [index.get_level_values(number).unique() for number in range(index.nlevels)]
    whole = math.prod(map(len, levels)) == len(index) and index.equals(index.from_product(levels))
    return [Axis.of(level.name, len(level), level) for level in levels] if whole else []


def axis_of_rows(axes: Axes) -> int:
    """Which axis of a Jacobian has its rows: the first, unless all the names say otherwise."""
    others = [number for number, axis in enumerate(axes) if axis.direction is None]
    is_named = len(others) == 1 and axes[others[0]].name.lower().removesuffix("s") in _OF_ROWS
    return others[0] if len(axes) > 2 and is_named else 0


def arrangement(what: str, given: Axes, wanted: Axes) -> Array | None:
    """For each place of the ``wanted`` axes, the flat index of its value in the ``given`` array.

    Axes are paired by their names, or by their coordinates, or by the direction that their names
    stand for. An axis that the given array lacks repeats its values. Coordinates that do not match
    are warned of, with ``what`` as the array's name.

    Returns
    -------
    array of the wanted shape, or None
        None if the labels say nothing, so that the values are to be taken by position.

    Examples
    --------
    >>> north, east = Axis.of("north", 2, [0, 50]), Axis.of("east", 2, [0, 10])
    >>> arrangement("prior", [east, Axis.of("y", 2, [50, 0])], [north, east])
    array([[1, 3],
           [0, 2]])
    """
    partners = _partners(what, given, wanted)
    # A vector of all the values is no single axis, whatever it is called.
    is_flat = len(wanted) > 1 and shape_of(given) == (math.prod(shape_of(wanted)),)
    if not partners or is_flat or len(given) > len(wanted):
        return None
    left = [number for number in range(len(given)) if number not in partners]
    free = [number for number in range(len(wanted)) if number not in partners.values()]
    if left and (len(left) != len(free) or len(given) < len(wanted)):
        return None
    partners |= dict(zip(left, free, strict=False))
    if any(given[own].length != wanted[other].length for own, other in partners.items()):
        lengths = [", ".join(f"{a.name} {a.length:,}" for a in axes) for axes in (given, wanted)]
        raise TerasolveError(f"{what} has the axes {lengths[0]}, but needs {lengths[1]}.")
    flat = np.zeros(shape_of(wanted), np.intp)
    for own, other in partners.items():
        places = _places_or_warning(what, given[own], wanted[other], named=own not in left)
        step = math.prod(shape_of(given[own + 1 :]))
        flat += (step * places).reshape([-1 if n == other else 1 for n in range(len(wanted))])
    return flat


def order_of_rows(what: str, given: Axis | None, wanted: Axis | None) -> Array | None:
    """Which of the given rows each wanted one is, or None if they are to stay as they are."""
    if given is None or wanted is None or given.length != wanted.length:
        return None
    order = arrangement(what, [given], [wanted])
    return None if order is None or np.array_equal(order, np.arange(order.size)) else order


def in_row_order(what: str, given: Any, rows: Axis | None) -> Any:
    """Labelled data, as a vector or as columns, in the order of the ``rows``.

    Anything that has no labels is returned as it is.
    """
    axes = axes_of(given)
    if not axes or rows is None:
        return given
    if is_xarray(given) and rows.name in [axis.name for axis in axes[1:]]:
        return in_row_order(what, given.transpose(rows.name, ...), rows)
    if (order := order_of_rows(what, axes[0], rows)) is None:
        return given
    return given[order] if is_xarray(given) else given.iloc[order]


def _partners(what: str, given: Axes, wanted: Axes) -> dict[int, int]:
    """For each given axis that the labels identify, the number of the wanted one."""
    partners: dict[int, int] = {}
    # Heights and eastings may be equal by chance, which only a full set of axes would show.
    is_whole = len(given) == len(wanted)
    tests = (_same_coordinate, _same_direction) if is_whole else (_same_direction, _same_coordinate)
    for alike in (_same_name, *tests):
        pairs = [
            (own, other)
            for own, other in itertools.product(range(len(given)), range(len(wanted)))
            if own not in partners
            and other not in partners.values()
            and alike(given[own], wanted[other])
        ]
        owns, others = [own for own, _ in pairs], [other for _, other in pairs]
        found = {a: b for a, b in pairs if owns.count(a) == others.count(b) == 1}
        moved = [given[a] for a, b in found.items() if a != b and given[a].direction == "upward"]
        if moved and alike is _same_direction and shape_of(given) == shape_of(wanted):
            warn(
                f"The axis {moved[0].name!r} of {what} is taken as the vertical one, by its name "
                "alone. Pass its .values if its axes are in the grid's order as they are."
            )
        partners |= found
    # Axes with like coordinates, as in a square grid, can only be told apart by their positions.
    for number in range(len(given) if len(given) == len(wanted) else 0):
        free = number not in partners and number not in partners.values()
        if free and _same_coordinate(given[number], wanted[number]):
            partners[number] = number
    return partners


def _same_name(given: Axis, wanted: Axis) -> bool:
    # xarray names the axes that were given no name after their positions.
    return given.name == wanted.name and not (given.name.startswith("dim_") and given.only_counts)


def _same_coordinate(given: Axis, wanted: Axis) -> bool:
    telling = not (given.only_counts or wanted.only_counts)
    return telling and given.length == wanted.length and _places(given, wanted) is not None


def _same_direction(given: Axis, wanted: Axis) -> bool:
    is_known = given.direction is not None and given.length == wanted.length
    return is_known and given.direction == wanted.direction


def _places_or_warning(what: str, given: Axis, wanted: Axis, *, named: bool) -> Array:
    """The place in the given axis of each wanted coordinate, or else the same position."""
    if given.coordinate is None or wanted.coordinate is None or not named:
        return np.arange(given.length)
    if (places := _places(given, wanted)) is not None:
        return places
    if not given.only_counts:
        warn(
            f"The labels of {what} along {given.name!r} are not those that it is to match, or "
            "some of them repeat, so its values are taken by position. Give it the same labels, "
            "or pass its .values if that order is meant."
        )
    return np.arange(given.length)


def _places(given: Axis, wanted: Axis) -> Array | None:
    """The place in the given axis of each wanted coordinate, or None if they do not match."""
    assert given.coordinate is not None
    assert wanted.coordinate is not None
    if np.array_equal(given.coordinate, wanted.coordinate, equal_nan=True):
        return np.arange(given.length)
    found = _permutation(given.coordinate, wanted.coordinate)
    # Depths are heights with the other sign.
    if found is None and given.direction == wanted.direction == "upward":
        differ = given.name != wanted.name
        return _permutation(-given.coordinate.astype(float), wanted.coordinate) if differ else None
    return found


def _permutation(given: Array, wanted: Array) -> Array | None:
    own, other = np.argsort(given, kind="stable"), np.argsort(wanted, kind="stable")
    if (wanted[other][1:] == wanted[other][:-1]).any():
        return None
    if given.dtype.kind in "iu" and wanted.dtype.kind in "iu":
        same = np.array_equal(given[own], wanted[other])
    else:
        steps = np.diff(wanted[other].astype(float))
        slack = _OF_A_STEP * steps.min() if steps.size else 1e-6 * abs(float(wanted[0]))
        same = bool((np.abs(given[own].astype(float) - wanted[other]) <= slack).all())
    return own[np.argsort(other)] if same else None


def _hash(label: object) -> int:
    if isinstance(label, int) and abs(label) < 2**63:
        return label  # As it is in an index of numbers alone.
    text = label if isinstance(label, bytes) else str(label).encode()
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), signed=True)
