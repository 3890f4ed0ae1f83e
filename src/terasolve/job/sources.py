"""Opening the files that a command or a job names."""

from collections.abc import Callable
from typing import Any

from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.formats.model_input import read_model
from terasolve.formats.survey_columns import SurveyColumns
from terasolve.formats.vectors import read_named_vector
from terasolve.opening import open_matrix
from terasolve.operators.lowrank import LowRank
from terasolve.operators.operator import Operator
from terasolve.store.location import StorageOptions


class Sources:
    """``path`` completes a name, and ``reading`` holds hints for `read_vector`."""

    def __init__(
        self, options: StorageOptions, path: Callable[[str], str] = str, **reading: Any
    ) -> None:
        self.options, self._path, self._reading = options, path, reading
        self._columns = SurveyColumns(options, reading.get("decimal"), reading.get("dtype"))

    def matrix(self, given: str) -> Operator:
        """One that is laid out as the main matrix is."""
        return self.operator(given)

    def operator(self, given: str) -> Operator:
        return open_matrix(self._path(given), storage_options=self.options)

    def factors(self, given: str) -> LowRank:
        opened = self.operator(given)
        if not isinstance(opened, LowRank):
            raise TerasolveError(f"{given} is not a store that terasolve svd wrote.")
        return opened

    def vector(self, given: str) -> Array:
        return read_named_vector(self._path(given), self.options, **self._reading)

    def column(self, given: Any) -> Any:
        """Like `values`, with NaN for a row that has no value."""
        return self._columns.numbers(self._path(given)) if isinstance(given, str) else given

    def labels(self, given: str) -> Array:
        """A table's column of names or numbers, as a number for each."""
        return self._columns.labels(self._path(given))

    def values(self, given: Any) -> Any:
        """A vector from a file; a number stays as it is."""
        return self.vector(given) if isinstance(given, str) else given

    def model(self, given: Any, A: Operator) -> Any:
        """A value for each of A's columns from a file; a number stays as it is."""
        if not isinstance(given, str):
            return given
        return read_model(self._path(given), A.grid, storage_options=self.options, **self._reading)
