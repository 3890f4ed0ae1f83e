"""What a solve returns, and how a saved one is opened."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from terasolve.arrays import Array
from terasolve.cluster.forecast import Plan
from terasolve.drivers.rules import Curve
from terasolve.drivers.saving import put_together, taken_apart
from terasolve.errors import TerasolveError
from terasolve.facts import Described
from terasolve.formats.models import to_xarray
from terasolve.formats.solution_store import read_store, write_store
from terasolve.objective.penalty import Penalty
from terasolve.spaces.space import Space
from terasolve.store.location import Location, PathLike, StorageOptions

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
    weights : array of shape (n,) or None
        The cells' weights in the damping term, if any were given.
    penalties : tuple of Penalty
        Those given, with any rule replaced by the weight that it chose.
    method : str
        The one that was used.
    predicted, residual : arrays of shape (m,)
        A x plus any trend and offsets, and b minus that, in the data's units. They cover every
        row, dropped ones too, and are from the same operator as ``chi2``.
    chi2 : float
        The mean square of ``(A x − b) / sigma``, over the rows that were kept.
    chi2_from : str
        The kind of operator that ``chi2`` was computed with. From ``"low-rank factors"`` alone it
        can be far from the matrix's own.
    model_error : float
        The estimated relative distance of ``x − prior`` from that of the full matrix's solution. 0
        if the operator is exact.
    curve : Curve or None
        The sweep, if a rule chose a parameter.
    outliers : array of int
        The rows that were dropped.
    truncation : int or None
        The terms kept by ``method="truncated"``.
    converged : bool
        Whether the optimality residual, computed afresh, is under ``rtol`` for the operator used.
        With a ``store``, ``model_error`` must be under it too.
    iterations : int
    history : structured array
        ``history["chi2"]`` and the optimality residual ``history["error"]`` after each iteration.
        With ``refine``, an iteration is a pass over that.
    passes : int
        Passes over the largest matrix used. With a ``store``, the one that compressed it counts.
    plan : Plan or None
        What a solve with a ``store`` chose, and why.
    drift : array or None
        The coefficients of the ``drift`` terms.
    nuisance : array or None
        The coefficients of the ``nuisance`` columns, whose sum is to be added to A x. A column
        that depends on the others gets 0.
    columns : tuple of Solution
        If ``b`` was a matrix, each column's own result. ``x`` then has a column for each; ``chi2``
        is their mean, the parameters are their medians, and the rest is their worst.
    grid : Grid or Mesh
        ``grid.to_cells(x)`` is the model in the grid's shape.
    """

    x: Array
    damping: float
    chi2: float
    converged: bool
    iterations: int
    history: Array
    passes: int
    grid: Space
    model_error: float
    smoothing: float
    chi2_from: str
    outliers: Array
    curve: Curve | None
    truncation: int | None
    drift: Array | None = None
    columns: tuple["Solution", ...] = ()
    method: str = ""
    penalties: tuple[Penalty, ...] = ()
    plan: Plan | None = None
    nuisance: Array | None = None
    predicted: Array = field(default_factory=lambda: np.zeros(0))
    residual: Array = field(default_factory=lambda: np.zeros(0))
    weights: Array | None = None

    @classmethod
    def _joined(cls, columns: Sequence["Solution"]) -> "Solution":
        def each(name: str) -> list[Any]:
            return [getattr(column, name) for column in columns]

        slowest = max(columns, key=lambda column: column.iterations)
        return replace(
            slowest,
            x=np.column_stack(each("x")),
            damping=float(np.median(each("damping"))),
            smoothing=float(np.median(each("smoothing"))),
            truncation=slowest.truncation and int(np.median(each("truncation"))),
            chi2=float(np.mean(each("chi2"))),
            converged=all(each("converged")),
            model_error=max(each("model_error")),
            outliers=np.unique(np.concatenate(each("outliers"))),
            curve=None,
            predicted=np.column_stack(each("predicted")),
            residual=np.column_stack(each("residual")),
            penalties=tuple(
                replace(own[0], weight=float(np.median([penalty.weight for penalty in own])))
                for own in zip(*each("penalties"), strict=True)
            ),
            drift=None if slowest.drift is None else np.column_stack(each("drift")),
            nuisance=None if slowest.nuisance is None else np.column_stack(each("nuisance")),
            columns=tuple(columns),
        )

    def to_xarray(self, name: str = "model") -> Any:
        """The model as a ``DataArray`` on the cell centres, with NaN in inactive cells."""
        if self.columns:
            raise TerasolveError("This result has several models. Take one from its columns.")
        return to_xarray(self.x, self.grid, name)

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write the model with its space, weights and diagnostics, as a Zarr store.

        `open_solution` gives the solution back, and ``xarray.open_zarr`` shows the model on its
        cell centres.

        Parameters
        ----------
        path : path or URL
        overwrite : bool
            Replace a solution that was saved there. Nothing else is ever replaced.
        storage_options : dict, optional
            For a URL. They are not stored.
        """
        write_store(Location.of(path, storage_options), *taken_apart(self), overwrite=overwrite)

    def _facts(self) -> dict[str, str]:
        """What `repr` and the command line show."""
        facts = {"converged": "yes" if self.converged else "NO", "method": self.method}
        if self.columns:
            facts["columns"] = f"{len(self.columns):,}"
        values = {name: getattr(self, name) for name in ("damping", "smoothing", "truncation")}
        values |= {f"penalties[{n}]": penalty.weight for n, penalty in enumerate(self.penalties)}
        for name, value in values.items():
            ruled = self.curve and self.curve.parameter == name
            if value or (name == "damping" and self.truncation is None):
                facts[name] = f"{value:.4g}" + (
                    f" ({self.curve.rule})" if self.curve and ruled else ""
                )
        facts["chi2"] = f"{self.chi2:.4g} (from the {self.chi2_from})"
        facts["model error"] = f"{self.model_error:.2g}"
        if self.outliers.size:
            facts["outliers"] = f"{self.outliers.size:,}"
        facts |= {"iterations": f"{self.iterations:,}", "passes": f"{self.passes:,}"}
        return facts | (self.plan._among_facts() if self.plan else {})


def open_solution(path: PathLike, *, storage_options: StorageOptions = None) -> Solution:
    """Read what `Solution.save` wrote, and check it against its checksums.

    Parameters
    ----------
    path : path or URL
    storage_options : dict, optional
        For a URL.

    Returns
    -------
    Solution
        As it was saved, except that a penalty's operator or target is None if it was not a name or
        an array in memory.

    Examples
    --------
    >>> ts.solve(np.eye(2), [2.0, 4.0], damping=1.0).save("solution.zarr")
    >>> r = open_solution("solution.zarr")
    >>> r.x, r.damping
    (array([1., 2.]), 1.0)
    """
    whole, columns = put_together(*read_store(Location.of(path, storage_options)))
    return Solution(**whole, columns=tuple(Solution(**column) for column in columns))
