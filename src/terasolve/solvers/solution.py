"""What a solve returns."""

from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array
from terasolve.grid import Grid

HISTORY = np.dtype([("chi2", float), ("error", float)])


@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """A model, and how far it can be trusted.

    Attributes
    ----------
    x : array of shape (n,)
        The model, in double precision.
    damping : float
    chi2 : float
        The mean square of ``(A x − b) / sigma``.
    converged : bool
        Whether the weighted model is within ``rtol`` of the minimum for the operator used.
    iterations : int
    history : structured array
        ``history["chi2"]`` and the error estimate ``history["error"]`` after each iteration.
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

    def _facts(self) -> dict[str, str]:
        """What `repr` and the command line show."""
        return {
            "converged": "yes" if self.converged else "NO",
            "damping": f"{self.damping:.4g}",
            "chi2": f"{self.chi2:.4g}",
            "iterations": f"{self.iterations:,}",
            "passes": f"{self.passes:,}",
        }

    def __repr__(self) -> str:
        return f"<Solution: {'; '.join(' '.join(fact) for fact in self._facts().items())}>"
