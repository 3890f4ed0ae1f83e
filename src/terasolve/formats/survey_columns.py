"""Columns of a table of readings, in which a row may have no value."""

import numpy as np

from terasolve.arrays import Array
from terasolve.errors import TerasolveError, warn
from terasolve.formats import collection, recognise, sheets
from terasolve.formats.sentinels import sentinels
from terasolve.formats.survey_lines import line_names
from terasolve.formats.table import Table, read_table
from terasolve.formats.text import line_chunks
from terasolve.formats.vectors import file_and_column, read_file
from terasolve.store.location import Location, StorageOptions

MISSING = frozenset(["", "*", "NaN", "nan", "NAN", "NA", "na", "N/A", "n/a", "#N/A"])


class SurveyColumns:
    """Reads ``FILE:COLUMN``, and parses each table once."""

    def __init__(
        self, options: StorageOptions, decimal: str | None = None, dtype: str | None = None
    ) -> None:
        self._options, self._decimal, self._dtype = options, decimal, dtype
        self._tables: dict[str, Table] = {}

    def numbers(self, given: str) -> Array:
        """With NaN for empty cells, marks such as NA, and well-known fill values."""
        values = self._joined(given, names=False)
        if (fills := sentinels(values)).size:
            warn(
                f"{given} holds {values.flat[fills[0]]:.10g}, which stands for no value. The "
                f"{fills.size:,} row(s) with such a value are left out."
            )
            values = values.astype(float)
            values.flat[fills] = np.nan
        return values

    def labels(self, given: str) -> Array:
        """A number for each row, the same for the same name, and NaN for none."""
        names = self._joined(given, names=True)
        if names.dtype != object:
            return names
        distinct = sorted(set(names) - MISSING, key=str)
        try:
            codes = {name: float(name) for name in distinct}
        except ValueError:
            codes = {name: float(index) for index, name in enumerate(distinct)}
        return np.array([codes.get(name, np.nan) for name in names])

    def _joined(self, given: str, *, names: bool) -> Array:
        path, column = file_and_column(given, self._options)
        location = Location.of(path, self._options)
        if not collection.is_pattern(location):
            return self._read(location, column, names)
        parts = [self._read(file, column, names) for file in collection.members(location)]
        return np.concatenate([part.reshape(-1) for part in parts])

    def _read(self, location: Location, column: str | int | None, names: bool) -> Array:
        members = sheets.members(location) if location.is_file() else ()
        if members:
            table, column = sheets.find_column(location, members, column, self._decimal)
        elif recognise.format_of(location) in (recognise.TEXT, recognise.RAW):
            if location.url not in self._tables:
                self._tables[location.url] = read_table(location, self._decimal, ragged=True)
            table = self._tables[location.url]
        else:
            return read_file(location, column, self._decimal, self._dtype)
        if not names:
            return table.vector(column, MISSING)
        try:
            return np.array(table.cells(column)[1], object)
        except TerasolveError:
            if members or str(column).lower() != "line":
                raise
            marked = line_names([line for _, chunk in line_chunks(location) for line in chunk])
            if not marked or min(marked) > table.lines[0]:
                raise
            above = np.searchsorted(list(marked), table.lines) - 1
            return np.array(list(marked.values()), object)[above]
