"""Matrix Market files of every kind."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array, DType
from terasolve.errors import TerasolveError
from terasolve.formats.hints import plausible_shape
from terasolve.formats.records import Records
from terasolve.formats.spill import EntrySpill
from terasolve.formats.text import at, is_comment, line_chunks, quoted, to_number
from terasolve.operators.block import Source
from terasolve.store.location import Location

_VALUES = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")


@dataclass(frozen=True)
class Header:
    dense: bool
    values: int
    symmetry: str
    shape: tuple[int, int]
    entries: int

    @property
    def dtype(self) -> DType:
        return np.dtype(complex if self.values == 2 else float)


def is_banner(text: str) -> bool:
    return text.lstrip().lstrip("%").lower().startswith(
        "matrixmarket"
    ) and text.lstrip().startswith("%")


def read_header(location: Location) -> tuple[Header, Iterator[tuple[int, list[str]]]]:
    """The header, and the lines after it."""
    chunks, banner = line_chunks(location), None
    for first, lines in chunks:
        for index, line in enumerate(lines):
            if banner is None and is_banner(line):
                banner = first + index, line.lower().split()[1:]
            elif banner is not None and line.strip() and not is_comment(line):
                header = _header(location, *banner, first + index, line)
                return header, itertools.chain([(first + index + 1, lines[index + 1 :])], chunks)
    raise TerasolveError(f"{location} is truncated: it ends before the line with its size.")


def _header(location: Location, banner: int, words: list[str], number: int, line: str) -> Header:
    kind, layout, field, symmetry = [*words, "", "", "", ""][:4]
    dense, vector = layout == "array", kind == "vector"
    known = kind in ("matrix", "vector") and layout in ("array", "coordinate") and field in _VALUES
    if not known or symmetry not in _SYMMETRIES or (dense and field == "pattern"):
        raise at(location, banner, f"{quoted(' '.join(words))} is not a kind of Matrix Market file")
    if vector and not dense:
        raise at(location, banner, "sparse vectors are not read. Save it as a matrix of one column")
    numbers = [to_number(word) for word in line.replace(",", " ").replace(";", " ").split()]
    sizes = [int(size) for size in numbers if size is not None and size.is_integer() and size >= 0]
    sizes += [1] if vector else []
    if None in numbers or len(sizes) != len(numbers) + vector or len(sizes) != 3 - dense:
        wanted = "rows and columns" if dense else "rows, columns and entries"
        raise at(location, number, f"expected the numbers of {wanted}, not {quoted(line)}")
    m, n = plausible_shape(location, sizes[0], sizes[1])
    if symmetry != "general" and m != n:
        raise at(location, number, f"a {symmetry} matrix must be square, not {m} x {n}")
    triangle = m * (m - 1 if symmetry == "skew-symmetric" else m + 1) // 2
    entries = sizes[2] if not dense else m * n if symmetry == "general" else triangle
    # Every entry takes two characters, and no text packs a million times smaller.
    if entries > 1_000_000 * location.size():
        raise at(
            location, number, f"it claims {entries:,} entries, far more than the file can hold"
        )
    return Header(dense, _VALUES[field], symmetry, (m, n), entries)


def read_matrix_market(location: Location) -> Source:
    identity = location.url, location.stamps()
    header, chunks = read_header(location)
    reader, spill = (
        Records(location, 0 if header.dense else 2, header.values),
        EntrySpill(header.dtype),
    )
    count, sides = 0, set()
    for records in reader.read(chunks):
        if count + records.size > header.entries:
            line = reader.line_of(header.entries - count)
            raise at(
                location,
                line,
                f"there are more than the {header.entries:,} entries that the header gives",
            )
        values = (
            np.ascontiguousarray(records["value"]).view(header.dtype)[:, 0]
            if header.values
            else np.ones(records.size)
        )
        rows, columns = (
            _dense_places(header, count, records.size) if header.dense else records["index"].T - 1
        )
        outside = (
            (rows < 0) | (rows >= header.shape[0]) | (columns < 0) | (columns >= header.shape[1])
        )
        if outside.any():
            bad = int(outside.argmax())
            problem = (
                f"({rows[bad] + 1}, {columns[bad] + 1}) is outside a {header.shape[0]:,} x "
                f"{header.shape[1]:,} matrix counted from 1"
            )
            raise at(location, reader.line_of(bad), problem)
        spill.add(rows, columns, values)
        count += records.size
        if header.symmetry != "general":
            off = rows != columns
            sides |= set(np.unique(rows[off] > columns[off]).tolist())
            if len(sides) > 1:
                raise TerasolveError(
                    f"{location} says {header.symmetry!r}, but lists more than one triangle. Mark "
                    "it 'general'."
                )
            mirrored = {"hermitian": np.conj, "skew-symmetric": np.negative}.get(
                header.symmetry, np.asarray
            )
            spill.add(columns[off], rows[off], mirrored(values[off]))
    if count < header.entries:
        raise TerasolveError(
            f"{location} is truncated: it has {count:,} of the {header.entries:,} entries that "
            "its header gives."
        )
    return spill.sorted(header.shape, identity, dense=header.dense)


def _dense_places(header: Header, first: int, count: int) -> tuple[Array, Array]:
    """An array lists its columns in turn; a symmetric one only from the diagonal down."""
    order, m = first + np.arange(count), header.shape[0]
    if header.symmetry == "general":
        return order % m, order // m
    # Counted from the end, the columns have 1, 2, 3, … entries.
    back = header.entries - 1 - order
    length = ((np.sqrt(8.0 * back + 1) - 1) // 2).astype(np.int64)
    length -= length * (length + 1) // 2 > back
    skipped = int(header.symmetry == "skew-symmetric")
    return m - 1 - (back - length * (length + 1) // 2), m - 1 - skipped - length
