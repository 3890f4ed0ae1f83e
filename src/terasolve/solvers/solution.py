"""What a solve returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from terasolve.arrays import Array
from terasolve.facts import Described
from terasolve.formats.models import to_xarray
from terasolve.grid import Grid
from terasolve.solvers.rules import Curve

HISTORY = np.dtype([("chi2", float), ("error", float)])


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Described):
    """A model, and how far it can be trusted.

    Attributes
    ----------
    x : array of shape (n,)
        The model, in double precision.
    damping, smoothing : float
        As given, or as a rule chose them.
    chi2 : float
        The mean square of ``(A x − b) / sigma``, over the rows that were kept.
    chi2_from : str
        The kind of operator that ``chi2`` was computed with. From ``"low-rank factors"`` alone it
        can be far from the matrix's own.
    model_error : float
        The estimated relative distance from ``x`` to the full matrix's solution. 0 if the
        operator is exact.
    curve : Curve or None
        The sweep, if a rule chose a parameter.
    outliers : array of int
        The rows that were dropped.
    truncation : int or None
        The terms kept by ``method="truncated"``.
    converged : bool
        Whether the weighted model is within ``rtol`` of the minimum for the operator used.
    iterations : int
    history : structured array
        ``history["chi2"]`` and the error estimate ``history["error"]`` after each iteration.
        With ``refine``, an iteration is a pass over that.
    passes : int
        Passes over the largest matrix used.
    grid : Grid
        ``grid.to_cells(x)`` is the model in the grid's shape.
    """

    x: Array
    damping: float
    chi2: float
    converged: bool
    iterations: int
    history: Array
    passes: int
    grid: Grid
    model_error: float
    smoothing: float
    chi2_from: str
    outliers: Array
    curve: Curve | None
    truncation: int | None

    def to_xarray(self, name: str = "model") -> Any:
        """The model as a ``DataArray`` on the cell centres, with NaN in inactive cells."""
        return to_xarray(self.x, self.grid, name)

    def _facts(self) -> dict[str, str]:
        """What `repr` and the command line show."""
        facts = {"converged": "yes" if self.converged else "NO"}
        for name in ("damping", "smoothing", "truncation"):
            value, ruled = getattr(self, name), self.curve and self.curve.parameter == name
            if value or (name == "damping" and self.truncation is None):
                facts[name] = f"{value:.4g}" + (
                    f" ({self.curve.rule})" if self.curve and ruled else ""
                )
        facts["chi2"] = f"{self.chi2:.4g} (from the {self.chi2_from})"
        facts["model error"] = f"{self.model_error:.2g}"
        if self.outliers.size:
            facts["outliers"] = f"{self.outliers.size:,}"
        return {**facts, "iterations": f"{self.iterations:,}", "passes": f"{self.passes:,}"}
