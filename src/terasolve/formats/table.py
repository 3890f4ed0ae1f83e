"""Text tables. Whatever could shift a row or change a value is an error that names its line."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array
from terasolve.errors import TerasolveError, warn
from terasolve.formats.dialect import Dialect, is_numeric, sniff
from terasolve.formats.text import at, is_comment, numbered_lines, quoted, to_number
from terasolve.store.location import Location

_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)
_SAMPLE_LINES = 200
_MISSING = re.compile(r"|-+|\.|\?|n/?a|null|none|missing|#.*", re.I)
_COMMA_OR_COLUMNS = re.compile(r"[+-]?\d+,\d+([eEdD][+-]?\d+)?")
#: UBC and Tomofast-x observation files have a count line, and these columns without a header.
_OBSERVATIONS = ["x", "y", "z", "value", "sigma"]

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    location: Location
    rows: list[Row]
    #: The lines above the data that could name its columns, nearest first.
    headers: list[list[str]]
    delimiter: str | None
    decimal: str | None

    @property
    def width(self) -> int:
        return len(self.rows[0][1])

    def vector(self, column: str | int | None) -> Array:
        """A column by name or by number from 0; or the only column, or the only row."""
        if column is None and len(self.rows) == 1 and not self.headers:
            return self._numbers([(self.rows[0][0], field) for field in self.rows[0][1]])
        index = self._index(column)
        return self._numbers([(line, fields[index]) for line, fields in self.rows])

    def _index(self, column: str | int | None) -> int:
        names = (
            f"Its columns are {', '.join(map(quoted, self.headers[0]))}"
            if self.headers
            else f"It has no header that names its {self.width} column(s), so use a number from 0"
        )
        if column is None:
            used = [i for i in range(self.width) if any(fields[i] for _, fields in self.rows)]
            if len(used) > 1:
                raise TerasolveError(f"Say which column of {self.location} is meant. {names}.")
            return used[0]
        if not isinstance(column, str):
            if column not in range(-self.width, self.width):
                raise TerasolveError(
                    f"{self.location} has no column {column}: they are 0 to {self.width - 1}."
                )
            return column
        for plain in (str, lambda name: " ".join(name.casefold().split())):
            for header in self.headers:
                found = [i for i, name in enumerate(header) if plain(name) == plain(column)]
                if len(found) > 1:
                    raise TerasolveError(
                        f"Columns {found} of {self.location} are all named {column!r}. Use a "
                        "number."
                    )
                if found:
                    return found[0]
        raise TerasolveError(f"{self.location} has no column {column!r}. {names}.")

    def _numbers(self, cells: list[tuple[int, str]]) -> Array:
        comma = self._decimal_comma(cells)
        values = np.empty(len(cells))
        for index, (line, cell) in enumerate(cells):
            value = None if comma and "." in cell else to_number(cell, comma=comma)
            if value is None:
                problem = f"{quoted(cell)} is not a number" if cell else "the cell is empty"
                mark = (
                    f" with {',' if comma else '.'!r} as the decimal mark"
                    if re.search(r"\d[.,]\d", cell)
                    else ""
                )
                raise at(
                    self.location,
                    line,
                    f"{problem}{mark}. Mend it, or drop that row here and in the matrix",
                )
            values[index] = value
        return values

    def _decimal_comma(self, cells: list[tuple[int, str]]) -> bool:
        """1,234 and 1.234 may each be a thousand, so the rest of the table must tell."""
        if self.decimal is not None:
            return self.decimal == ","
        marked = {mark: [(n, c) for n, c in cells if mark in c] for mark in ",."}
        mark = "," if marked[","] else "."
        grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}\{mark}\d{{3}}")
        if marked[mark] and all(grouped.fullmatch(cell) for _, cell in marked[mark]):
            others = (
                f
                for _, fields in self.rows[:_SAMPLE_LINES]
                for f in fields
                if "," in f and is_numeric(f)
            )
            commas = any(not re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", field) for field in others)
            if commas if mark == "." else not (commas or self.delimiter == ";"):
                line, cell = marked[mark][0]
                raise at(
                    self.location,
                    line,
                    f"{quoted(cell)} may have a decimal mark or a thousands separator. Pass "
                    "decimal=',' or '.'",
                )
        return mark == ","


def read_table(location: Location, decimal: str | None = None) -> Table:
    lines = list(numbered_lines(location))
    content = [(n, line) for n, line in lines if line.strip() and not is_comment(line)]
    if not content:
        raise TerasolveError(f"{location} holds no numbers.")
    dialect = _dialect(location, content, decimal)
    rows = [
        (n, fields)
        for n, line in content
        if any(fields := dialect.fields(line)) or line.strip() == '""'
    ]
    numeric = [row for row in rows[-_SAMPLE_LINES:] if any(map(is_numeric, row[1]))] or rows
    widths = Counter(len(fields) for _, fields in reversed(numeric))
    width = widths.most_common(1)[0][0] if widths else 0
    start = _first_datum(location, rows, [fields for _, fields in numeric if len(fields) == width])
    above, data = rows[:start], rows[start:]
    if width == 1 and _is_count(location, data):
        above, data = [*above, data[0]], data[1:]
    for line, fields in data:
        if len(fields) != width and (len(fields) < width or any(fields[width:])):
            raise at(
                location,
                line,
                f"there are {len(fields)} field(s) where the other rows have {width}. Mend the "
                "line, or start it with #",
            )
    if len(data) > 1 and _SUMMARY.fullmatch(data[-1][1][0]):
        problem = f"{quoted(data[-1][1][0])} looks like a summary. Remove it, or start it with #"
        raise at(location, data[-1][0], problem)
    counted = _check_preamble(location, above, len(data))
    if not counted:
        _warn_of_gaps(location, lines, data, width)
    remarks = [
        (n, dialect.fields(line.strip().lstrip("#%!/ ")))
        for n, line in lines[: data[0][0] - 1]
        if is_comment(line)
    ]
    named = [
        fields
        for _, fields in sorted(above + remarks, reverse=True)
        if not all(map(is_numeric, fields))
    ]
    headers = [
        [*fields, ""][:width]
        for fields in named
        if len(fields) == width or (len(fields) == width - 1 and not data[0][1][-1])
    ]
    if width == 1:
        headers += [[" ".join(fields)] for fields in named if len(fields) > 1]
    if counted and width in (4, 5):
        headers.append(_OBSERVATIONS[:width])
    return Table(
        location, [(n, fields[:width]) for n, fields in data], headers, dialect.delimiter, decimal
    )


def _dialect(location: Location, content: list[tuple[int, str]], decimal: str | None) -> Dialect:
    if stated := re.fullmatch(r'"?sep=(.)"?\s*', content[0][1]):
        return Dialect(stated[1])
    dialect = sniff([line for _, line in content[-_SAMPLE_LINES:]])
    if dialect.delimiter != ",":
        return dialect
    numbers = [(n, line.strip()) for n, line in content if re.match(r"\s*[+-]?\.?\d", line)]
    if not any("," in text for _, text in numbers) or not all(
        _COMMA_OR_COLUMNS.fullmatch(t) or re.fullmatch(r"[+-]?\d+", t) for _, t in numbers
    ):
        return dialect
    header = [line for n, line in content if n < numbers[0][0]]
    if decimal is None and not header:
        line, text = next((n, text) for n, text in numbers if "," in text)
        raise at(
            location,
            line,
            f"{quoted(text)} may be two columns, or one number with a decimal comma. Pass "
            "decimal=',' or '.'",
        )
    return Dialect(None) if (decimal == "," if decimal else "," not in header[-1]) else dialect


def _first_datum(location: Location, rows: list[Row], typical: list[list[str]]) -> int:
    width = len(typical[0]) if typical else 0
    columns = [
        i
        for i in range(width)
        if 2 * sum(is_numeric(fields[i]) for fields in typical) >= len(typical)
    ]
    for index, (line, fields) in enumerate(rows):
        if len(fields) != width:
            continue
        cells = [fields[i] for i in columns]
        if not any(map(is_numeric, cells)):
            # A first value that is missing or mistyped must not pass for a header.
            if (
                any(cells)
                and all(
                    _MISSING.fullmatch(c) or re.fullmatch(r"[+-]?[\d.,]*\d\S{0,3}", c)
                    for c in cells
                )
                and index + 1 < len(rows)
                and (width == 1 or index == 0)
            ):
                return index
            if width == 1 and not fields[0]:
                return index
            continue
        # A title may have a number in it, and pandas numbers its unnamed columns.
        titled = any(
            not any(is_numeric(later[i]) for i in columns)
            for _, later in rows[index + 1 : index + 4]
            if len(later) == width and all(later)
        )
        counts = fields == ["", *map(str, range(width - 1))] or (
            width > 1 and not any(fields[1:]) and fields[0] == str(len(rows) - index - 1)
        )
        words = [cell for cell in cells if not is_numeric(cell) and not _MISSING.fullmatch(cell)]
        if counts or (words and titled):
            continue
        if words:
            raise at(
                location,
                line,
                f"{quoted(words[0])} is not a number, but others on the line are. Mend it, or "
                "start a header with #",
            )
        return index
    raise TerasolveError(f"{location} holds no table of numbers.")


def _is_count(location: Location, column: list[Row]) -> bool:
    """Whether a single column starts with the number of values that follow."""
    if len(column) < 2 or column[0][1] != [str(len(column) - 1)]:
        return False
    if all(re.fullmatch(r"[+-]?\d+", fields[0]) for _, fields in column):
        raise at(
            location,
            column[0][0],
            f"{column[0][1][0]} may be a count of the lines below, or a value. Write a value as "
            f"{column[0][1][0]}.0, or start a count with #",
        )
    return True


def _check_preamble(location: Location, above: list[Row], count: int) -> bool:
    """Numbers above the table must end in its count, or they are a row that lost fields."""
    numbers = [
        (n, [f for f in fields if f])
        for n, fields in above
        if fields[0] and all(is_numeric(f) for f in fields if f)
    ]
    if not numbers:
        return False
    line, fields = numbers[-1]
    if fields[0] == str(count):
        return True
    if len(fields) == 1 and fields[0].isdecimal():
        raise at(
            location,
            line,
            f"the count is {fields[0]}, but {count} rows follow. The file may be truncated",
        )
    raise at(
        location, line, "this row has other fields than those below it. Mend it, or start it with #"
    )


def _warn_of_gaps(
    location: Location, lines: list[tuple[int, str]], data: list[Row], width: int
) -> None:
    """In a single column an empty cell is saved as a blank line."""
    gaps = [n for n, line in lines[data[0][0] : data[-1][0]] if not line.strip()]
    if width == 1 and gaps and len(gaps) % max(len(data) - 1, 1):
        warn(
            f"{location}, line {gaps[0]}: a blank line was skipped. If it is an empty cell, the "
            "values below it no longer match their rows."
        )
