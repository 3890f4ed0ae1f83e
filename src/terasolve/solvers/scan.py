"""`scan`: many dampings and smoothings for the price of one k × k problem each."""

from dataclasses import dataclass, field

import numpy as np
from distributed import Client
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array
from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.memory import MemoryLike
from terasolve.errors import TerasolveError
from terasolve.facts import Described
from terasolve.grid import GridLike
from terasolve.operators.lowrank import LowRank
from terasolve.operators.sources import MatrixLike, as_operator
from terasolve.solvers.arguments import checked_factors, checked_modes
from terasolve.solvers.request import Request
from terasolve.solvers.statement import Statement, state
from terasolve.solvers.subspace import Subspace


@dataclass(frozen=True, repr=False, eq=False)
class Scan(Described):
    """Models within the span of V, over a table of parameters.

    Attributes
    ----------
    damping, smoothing : arrays
    chi2, norm, roughness : arrays of shape (len(damping), len(smoothing))
        χ², ‖weights·(x − prior)‖ and ‖roughness (x − prior)‖.
    chi2_from : str
        The kind of operator that ``chi2`` was computed with.
    """

    damping: Array
    smoothing: Array
    chi2: Array
    norm: Array
    roughness: Array
    chi2_from: str
    _space: Subspace = field(repr=False)
    _statement: Statement = field(repr=False)

    def model(self, damping: float, smoothing: float = 0.0) -> Array:
        """The model at any pair of values, in the table or not."""
        spectrum, basis = self._space.over_damping(checks.number("smoothing", smoothing, zero=True))
        w = basis @ spectrum.coefficients(checks.number("damping", damping, zero=True))
        return self._statement.model(self._space.expand(w))[:, 0]

    def _facts(self) -> dict[str, str]:
        return {
            "table": f"{self.damping.size} dampings x {self.smoothing.size} smoothings",
            "chi2": f"{self.chi2.min():.4g} to {self.chi2.max():.4g} (from the {self.chi2_from})",
        }


def scan(
    A: MatrixLike,
    b: ArrayLike,
    *,
    damping: ArrayLike,
    smoothing: ArrayLike = 0.0,
    factors: LowRank | None = None,
    rank: int | None = None,
    modes: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    roughness: str | MatrixLike | None = None,
    grid: GridLike | None = None,
    seed: int = 0,
    client: Client | None = None,
    memory: MemoryLike = None,
) -> Scan:
    """Solve for every pair of ``damping`` and ``smoothing`` within the span of low-rank factors.

    This is the k × k scheme of Voronin et al. (2015, eq. 5.13). One pass applies ``A`` to the
    factors' V, so that χ² is that of ``A``. The options are those of `solve`.

    Examples
    --------
    >>> shaw = ts.problems.classic("shaw")
    >>> table = scan(shaw.A, shaw.b, rank=20, damping=[1e-4, 1e-2], smoothing=[0, 1, 100])
    >>> table.chi2.shape, table.model(1e-2, 1).shape
    ((2, 3), (200,))
    """
    operator, runner = as_operator(A, grid), choose_runner(client, memory)
    dampings, smoothings = _values("damping", damping), _values("smoothing", smoothing)
    if smoothings.any() and roughness is None:
        roughness = "gradient"
    statement = state(
        operator,
        b,
        sigma=sigma,
        weights=weights,
        prior=prior,
        smoothing=0.0,
        roughness=roughness,
        runner=runner,
    )
    request = Request(
        operator,
        operator._passes(runner),
        statement,
        runner,
        damping=0.0,
        rtol=0.0,
        max_iterations=0,
        seed=checks.integer("seed", seed, least=0),
        factors=() if factors is None else checked_factors("factors", factors, operator),
        rank=checks.rank(rank, operator.shape),
        modes=checked_modes(modes, operator),
    )
    with operator._own_threads():
        space = Subspace(request, exact=True)
    chi2, norms, bends = np.zeros((3, dampings.size, smoothings.size))
    for column, value in enumerate(smoothings):
        spectrum, basis = space.over_damping(value)
        y = spectrum.coefficients(dampings)
        w = basis @ y
        chi2[:, column], norms[:, column] = (
            spectrum.misfit(y) / statement.rows,
            np.linalg.norm(w, axis=0),
        )
        if roughness is not None:
            bends[:, column] = np.sqrt(np.abs(np.sum(w.conj() * (space.bend @ w), axis=0)))
    return Scan(dampings, smoothings, chi2, norms, bends, operator._stands_for, space, statement)


def _values(name: str, given: ArrayLike) -> Array:
    if not np.size(given):
        raise TerasolveError(f"{name} needs at least one value.")
    return np.array([checks.number(name, value, zero=True) for value in np.ravel(given)])
