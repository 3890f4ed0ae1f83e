"""How the lines of a table split into fields, found from a sample of them."""

import csv
import re
import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from terasolve.formats.text import to_number

_TRAILING_COMMENT = re.compile(r"\s+[#!%](?!N/A|[A-Z/0]+[!?]).*")
_QUOTED = re.compile(r'"[^"]*"')


@dataclass(frozen=True)
class Dialect:
    #: None for any run of white space.
    delimiter: str | None

    def fields(self, line: str) -> list[str]:
        if '"' not in line:
            return [
                field.strip() for field in _TRAILING_COMMENT.sub("", line).split(self.delimiter)
            ]
        try:
            if self.delimiter is None:
                return shlex.split(line)
            return [
                f.strip()
                for f in next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
            ]
        except (ValueError, csv.Error):
            return [line]


def is_numeric(field: str) -> bool:
    """With either decimal mark."""
    return to_number(field, comma=True) is not None


def sniff(lines: Sequence[str]) -> Dialect:
    """The delimiter under which the lines that hold numbers split most evenly into them."""
    sample = [line for line in lines if re.search(r"\d", line)] or lines

    def merit(delimiter: str | None) -> tuple[bool, float]:
        rows = [Dialect(delimiter).fields(line) for line in sample]
        numeric = [row for row in rows if any(map(is_numeric, row))]
        # Two numbers in one field mean that the true delimiter is another.
        whole = [row for row in numeric if not any(_several_numbers(field) for field in row)]
        if not whole:
            return False, 0.0
        width, count = Counter(map(len, whole)).most_common(1)[0]
        return width > 1 and 2 * count > len(numeric), count

    bare = [_QUOTED.sub("", line) for line in sample]
    present = [mark for mark in ";\t|," if 2 * sum(mark in line for line in bare) >= len(bare)]
    merits = {delimiter: merit(delimiter) for delimiter in [*present, None]}
    # An explicit delimiter wins a tie, since only it can show an empty cell.
    return Dialect(
        max(merits, key=lambda delimiter: merits[delimiter])
        if any(m[0] for m in merits.values())
        else None
    )


def _several_numbers(field: str) -> bool:
    parts = re.split(r"[\s;|]+", field)
    return len(parts) > 1 and all(map(is_numeric, parts))
