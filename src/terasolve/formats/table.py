"""Text tables. Whatever could shift a row or change a value is an error that names its line."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array
from terasolve.errors import TerasolveError, warn
from terasolve.formats.dialect import GAPS, SAMPLE_LINES, Dialect, Line, is_numeric, table_dialect
from terasolve.formats.matrix_market import is_banner
from terasolve.formats.preamble import Header, doubt_about, find_headers, first_datum, is_counted
from terasolve.formats.survey_lines import markers_as_comments
from terasolve.formats.table_numbers import to_numbers
from terasolve.formats.text import at, is_comment, line_chunks, quoted
from terasolve.store.location import Location

_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)
_HEAD_LINES, _BATCH_LINES, _CELL_LINES = 2000, 500, 20
_OPEN_QUOTE = re.compile(r'((?:[^"]|"[^"]*")*[,;\t|])?"(?:[^"]|"")*')
#: UBC and Tomofast-x observation files have a count line, and these columns without a header.
_OBSERVATIONS = ["x", "y", "z", "value", "sigma"]


@dataclass(frozen=True)
class Table:
    source: str
    #: The number of each row's line.
    lines: Array
    #: Each column's cells, joined by line ends: a tenth of the memory that lists would take.
    columns: list[str]
    headers: list[Header]
    delimiter: str | None
    decimal: str | None
    #: As `Header.doubt`, for a column that is not named.
    doubt: tuple[int, str] | None
    #: The name above the table, if each row may also be one number with spaces in it.
    whole: Header | None
    #: The first blank line that may be an empty cell.
    gap: int | None

    @property
    def width(self) -> int:
        return len(self.columns)

    def has(self, name: str) -> bool:
        return any(header.find(name) for header in self.headers)

    def vector(self, column: str | int | None, missing: frozenset[str] = frozenset()) -> Array:
        """The `cells` as numbers, with NaN for those that are among ``missing``."""
        lines, cells = self.cells(column)
        known = np.array([cell not in missing for cell in cells])
        cells, values = list(itertools.compress(cells, known)), np.full(known.size, np.nan)
        sample = [c for text in self.columns for c in text.split("\n", SAMPLE_LINES)[:SAMPLE_LINES]]
        marks = self.decimal, sample, self.delimiter
        values[known] = to_numbers(self.source, lines[known], cells, *marks)
        return values

    def cells(self, column: str | int | None) -> tuple[Array, list[str]]:
        """Line numbers and text of a column by name or from 0; or of the only column or row."""
        if self.doubt and not isinstance(column, str):
            raise at(self.source, *self.doubt)
        if self.gap:
            warn(
                f"{self.source}, line {self.gap}: a blank line was skipped. If it is an empty "
                "cell, the values below it no longer match their rows."
            )
        lines = self.lines
        if column is None and lines.size == 1 and not self.headers:
            lines, cells = lines.repeat(self.width), self.columns
        elif isinstance(column, str) and self.whole and self.whole.find(column):
            cells = list(map(" ".join, zip(*(c.split("\n") for c in self.columns), strict=True)))
        else:
            cells = self.columns[self._index(column)].split("\n")
        return lines, cells

    def _index(self, column: str | int | None) -> int:
        names = (
            f"Its columns are {', '.join(map(quoted, self.headers[0].names))}"
            if self.headers
            else f"It has no header that names its {self.width} column(s), so use a number from 0"
        )
        if self.whole:
            names += f", or {quoted(self.whole.names[0])} if its spaces part thousands"
        if column is None:
            used = [i for i, cells in enumerate(self.columns) if cells.strip()]
            if len(used) > 1:
                raise TerasolveError(f"Say which column of {self.source} is meant. {names}.")
            return used[0]
        if not isinstance(column, str):
            if column not in range(-self.width, self.width):
                raise TerasolveError(
                    f"{self.source} has no column {column}: they are 0 to {self.width - 1}."
                )
            return column
        for header in self.headers:
            found = header.find(column)
            if found and header.doubt:
                raise at(self.source, *header.doubt)
            if len(found) > 1:
                raise TerasolveError(
                    f"Columns {found} of {self.source} are all named {column!r}. Use a number."
                )
            if found:
                return found[0]
        raise TerasolveError(f"{self.source} has no column {column!r}. {names}.")


def read_table(
    location: Location,
    decimal: str | None = None,
    member: str | None = None,
    *,
    ragged: bool = False,
) -> Table:
    """If ``ragged``, a row of a delimited table may lack its last field, which is then empty."""
    lines = [line for _, chunk in line_chunks(location, member) for line in chunk]
    source = str(location) if member is None else f"{member} in {location}"
    if member and lines and is_banner(lines[0]):
        raise at(source, 1, "a Matrix Market file is not read from a zip file. Unpack it")
    return parse_table(source, markers_as_comments(_unbroken(lines)), decimal, None, ragged)


def parse_table(
    source: str,
    lines: list[str],
    decimal: str | None,
    dialect: Dialect | None = None,
    ragged: bool = False,
) -> Table:
    content = [
        (n, line)
        for n, line in enumerate(lines, 1)
        if (line.strip(' \t\f\v,;|"') or line.strip() == '""') and not is_comment(line)
    ]
    if not content:
        raise TerasolveError(f"{source} holds no numbers.")
    dialect = dialect or table_dialect(source, content, decimal)
    tail = [dialect.fields(line) for _, line in content[-SAMPLE_LINES:]]
    numeric = [fields for fields in tail if any(map(is_numeric, fields))] or tail
    width = Counter(map(len, reversed(numeric))).most_common(1)[0][0]
    head = [(n, dialect.fields(line)) for n, line in content[:_HEAD_LINES]]
    typical = [fields for fields in numeric if len(fields) == width]
    start, doubtful = first_datum(source, head, len(content), typical)
    if width == 1 and _is_count(source, content[start:], dialect):
        start += 1
    data = content[start:]
    columns = _columns(
        source, data, dialect, width, ragged and dialect.delimiter not in (None, GAPS)
    )
    if len(data) > 1 and _SUMMARY.fullmatch(tail[-1][0]):
        problem = f"{quoted(tail[-1][0])} looks like a summary. Remove it, or start it with #"
        raise at(source, data[-1][0], problem)
    counted = is_counted(source, head[:start], len(data))
    remarks = [
        (n, line.strip().lstrip("#%!/ "))
        for n, line in enumerate(lines[: data[0][0] - 1], 1)
        if is_comment(line)
    ]
    first = dialect.fields(data[0][1])[:width]
    headers = find_headers(content[:start], remarks, dialect, first, doubtful)
    if counted and width in (4, 5):
        headers.append(Header(_OBSERVATIONS[:width]))
    spaced = start and not headers and dialect.delimiter is None
    return Table(
        source,
        np.array([n for n, _ in data]),
        columns,
        headers,
        dialect.delimiter,
        decimal,
        doubtful and doubt_about(doubtful),
        Header([content[start - 1][1].strip()])
        if spaced and all(is_numeric(line) for _, line in data)
        else None,
        _gap(lines, data) if width == 1 and not counted else None,
    )


def _unbroken(lines: list[str]) -> list[str]:
    """A quoted cell with line breaks is joined up, and comments keep the numbers of the lines."""
    for index in [i for i, line in enumerate(lines) if line.count('"') % 2]:
        if _OPEN_QUOTE.fullmatch(lines[index]) and not is_comment(lines[index]):
            later = range(index + 1, min(index + _CELL_LINES, len(lines)))
            end = next((i for i in later if '"' in lines[i]), None)
            # Ditto marks and inch signs must not swallow the rows between them.
            rows = (
                len(re.findall(r"[,;\t|]\s*[+-]?\d", line.partition('"')[0]))
                for line in lines[index + 1 : (end or 0) + 1]
            )
            if end and re.match(r'[^"]*[^",;\t|]"([,;\t|]|$)', lines[end]) and not any(rows):
                lines[index : end + 1] = [" ".join(lines[index : end + 1]), *"#" * (end - index)]
    return lines


def _columns(
    source: str, data: list[Line], dialect: Dialect, width: int, ragged: bool
) -> list[str]:
    batches, short = [], []
    for start in range(0, len(data), _BATCH_LINES):
        batch = data[start : start + _BATCH_LINES]
        rows = [dialect.fields(line) for _, line in batch]
        for (line, _), fields in zip(batch, rows, strict=True):
            if ragged and len(fields) == width - 1:
                fields.append("")
                short.append(line)
            if len(fields) != width and (len(fields) < width or any(fields[width:])):
                raise at(
                    source,
                    line,
                    f"there are {len(fields)} field(s) where the other rows have {width}. Mend "
                    "the line, or start it with #",
                )
        batches.append(list(map("\n".join, itertools.islice(zip(*rows, strict=False), width))))
    if short:
        warn(
            f"{source}, line {short[0]}: a field is missing, as in {len(short):,} row(s) in all. "
            "It is taken to be the last."
        )
    return list(map("\n".join, zip(*batches, strict=True)))


def _is_count(source: str, column: list[Line], dialect: Dialect) -> bool:
    """Whether a single column starts with the number of values that follow."""
    count = str(len(column) - 1)
    if len(column) < 2 or dialect.fields(column[0][1]) != [count]:
        return False
    if all(re.fullmatch(r"[+-]?\d+", dialect.fields(line)[0]) for _, line in column):
        raise at(
            source,
            column[0][0],
            f"{count} may be a count of the lines below, or a value. Write a value as {count}.0, "
            "or start a count with #",
        )
    return True


def _gap(lines: list[str], data: list[Line]) -> int | None:
    """In a single column an empty cell is saved as a blank line."""
    gaps = [n for n in range(data[0][0], data[-1][0]) if not lines[n - 1].strip()]
    return gaps[0] if len(gaps) % max(len(data) - 1, 1) else None
