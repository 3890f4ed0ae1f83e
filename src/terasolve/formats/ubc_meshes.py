"""UBC's tensor meshes and octrees, from the words of their numbered lines."""

import math
import re

import numpy as np
from numpy.typing import ArrayLike

from terasolve.errors import TerasolveError
from terasolve.formats.text import at, quoted, to_number
from terasolve.spaces.grid import Grid
from terasolve.spaces.octree import Octree
from terasolve.store.location import Location

#: Along one axis of a mesh.
_MOST_CELLS = 2**20


def tensor_mesh(location: Location, lines: list[tuple[int, list[str]]]) -> Grid:
    """Cells east, north and down; the top south-west corner; the widths, with n*w for repeats."""
    if len(lines) < 3 or {len(words) for _, words in lines[:2]} != {3}:
        raise TerasolveError(f"{location} is not a whole UBC mesh or Tomofast-x grid.")
    _check_commas(location, lines)
    counts, corner = _counts_and_corner(location, lines)
    widths: list[float] = []
    ends = set()
    for number, words in lines[2:]:
        for word in words:
            repeats, star, width = word.rpartition("*")
            times, size = (
                _finite(location, number, repeats) if star else 1.0,
                _finite(location, number, width),
            )
            if size <= 0 or not times.is_integer() or not 1 <= times <= sum(counts) - len(widths):
                raise at(
                    location,
                    number,
                    f"{quoted(word)} is no width, or is more than the {sum(counts):.0f} cells need",
                )
            widths += [size] * int(times)
        ends.add(len(widths))
    splits = np.cumsum(counts).astype(int)
    if not set(splits.tolist()) <= ends:
        raise TerasolveError(
            f"The lines of {location} do not hold {' + '.join(f'{c:.0f}' for c in counts)} "
            "widths. It may be truncated."
        )
    east, north, down = (np.append(0, np.cumsum(part)) for part in np.split(widths, splits[:2]))
    return Grid.from_edges(corner[2] - down, corner[1] + north, corner[0] + east, order="UBC")


def _counts_and_corner(
    location: Location, lines: list[tuple[int, list[str]]]
) -> tuple[list[float], list[float]]:
    counts, corner = ([_finite(location, n, word) for word in words[:3]] for n, words in lines[:2])
    if not all(count.is_integer() and 1 <= count <= _MOST_CELLS for count in counts):
        raise at(
            location, lines[0][0], f"the numbers of cells must be whole, from 1 to {_MOST_CELLS:,}"
        )
    return counts, corner


def octree_mesh(location: Location, lines: list[tuple[int, list[str]]]) -> Octree:
    """Base cells east, north and down; the top south-west corner; a base cell's widths; a count;
    and for each cell the base cell at its top south-west corner, from 1, and its side."""
    _check_commas(location, lines[:4])
    box, corner = _counts_and_corner(location, lines)
    base, (count,) = ([_finite(location, n, word) for word in words] for n, words in lines[2:4])
    if min(base) <= 0:
        raise at(location, lines[2][0], "the widths of a base cell must be above 0")
    rows = lines[4:]
    if count != len(rows):
        raise at(location, lines[3][0], f"it counts {count:,.0f} cells, but {len(rows):,} follow")

    def refuse(bad: ArrayLike, why: str) -> None:
        if np.any(bad):
            raise at(location, rows[np.argmax(bad)][0], why)

    refuse([len(words) != 4 for _, words in rows], "an octree's cell needs four numbers")
    table = np.reshape(
        [float(w) if w.isdecimal() else _finite(location, n, w) for n, row in rows for w in row],
        (-1, 4),
    )
    corners, sizes = table[:, :3] - 1, table[:, 3:]
    refuse((sizes < 1) | (np.frexp(sizes)[0] != 0.5), "a cell's side must be a power of 2")
    outside = (corners < 0) | (corners + sizes > box) | (corners % sizes != 0)
    refuse(outside.any(axis=1), "this cell is outside the mesh, or not where an octree has one")
    if not math.isclose(np.sum(sizes**3), math.prod(box), rel_tol=1e-14):
        raise TerasolveError(f"The cells of {location} overlap, or leave a gap.")
    corners[:, 2] = box[2] - corners[:, 2] - sizes[:, 0]
    origin = np.subtract(corner, [0, 0, box[2] * base[2]])
    return Octree(origin, np.array(base), *(np.array(a, int) for a in (box, corners, sizes[:, 0])))


def _check_commas(location: Location, lines: list[tuple[int, list[str]]]) -> None:
    commas = [(n, word) for n, words in lines for word in words if "," in word]
    if commas and all(re.fullmatch(r"(.*\*)?[+-]?[1-9]\d{0,2},\d{3}", w) for _, w in commas):
        raise at(
            location,
            commas[0][0],
            f"{quoted(commas[0][1])} may have a decimal mark or a thousands separator. Write it "
            "with no comma",
        )


def _finite(location: Location, line: int, word: str) -> float:
    value = to_number(word, comma=True)
    if value is None or not np.isfinite(value):
        raise at(location, line, f"{quoted(word)} is not a number")
    return value
