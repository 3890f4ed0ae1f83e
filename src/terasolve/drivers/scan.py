"""`scan`: many dampings and smoothings for the price of one k × k problem each."""

from dataclasses import dataclass, field

import numpy as np
from distributed import Client
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array
from terasolve.cluster.memory import MemoryLike
from terasolve.drivers.options import Options
from terasolve.drivers.statement import Problem, checked_data, state
from terasolve.errors import TerasolveError
from terasolve.facts import Described
from terasolve.operators.knowledge import knowledge_of
from terasolve.operators.lowrank import LowRank
from terasolve.operators.sources import MatrixLike, as_operator
from terasolve.solvers.reduced.subspace import Gsvd
from terasolve.solvers.spectrum import Spectrum
from terasolve.spaces.grid import GridLike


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
    _solver: Gsvd = field(repr=False)
    _problem: Problem = field(repr=False)

    def model(self, damping: float, smoothing: float = 0.0) -> Array:
        """The model at any pair of values, in the table or not."""
        spectrum, mix = _over_damping(self._solver, self._problem, smoothing)
        w = mix @ spectrum.coefficients(checks.number("damping", damping, zero=True))
        return self._problem.model(self._solver.expand(w))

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
    operator, dampings = as_operator(A, grid), _values("damping", damping)
    smoothings = _values("smoothing", smoothing)
    shared = {
        "sigma": sigma,
        "weights": weights,
        "prior": prior,
        "roughness": roughness,
        "seed": seed,
    }
    shared |= {"factors": factors, "rank": rank, "modes": modes, "client": client, "memory": memory}
    rough = float(smoothings.any() or roughness is not None)
    problem = state(operator, Options.of(dict(shared, method="gsvd", damping=1, smoothing=rough)))
    data, solver = checked_data(b, problem), Gsvd(problem.settings)
    if data.shape[1] > 1:
        raise TerasolveError(f"scan takes one vector of data, not {data.shape[1]:,}.")
    chi2, norms, roughs = np.zeros((3, dampings.size, smoothings.size))
    with operator._own_threads():
        problem = problem.for_data(data)
        for column, value in enumerate(smoothings):
            spectrum, mix = _over_damping(solver, problem, value)
            w = mix @ (y := spectrum.coefficients(dampings))
            chi2[:, column] = spectrum.misfit(y) / len(data)
            norms[:, column] = np.linalg.norm(w, axis=0)
            if term := problem.objective.term("smoothing"):
                squares = np.sum(w.conj() * (solver.gram(problem.objective, term) @ w), axis=0)
                roughs[:, column] = np.sqrt(np.abs(squares))
    return Scan(
        dampings,
        smoothings,
        chi2,
        norms,
        roughs,
        knowledge_of(operator).stands_for,
        solver,
        problem,
    )


def _over_damping(solver: Gsvd, problem: Problem, smoothing: float) -> tuple[Spectrum, Array]:
    objective = problem.objective.without("smoothing")
    if checks.number("smoothing", smoothing, zero=True):
        if problem.objective.term("smoothing") is None:
            raise TerasolveError("This scan has no roughness. Scan with a smoothing above 0.")
        objective = problem.objective.changed("smoothing", weight=smoothing)
    return solver.diagonalised(objective, objective.term("damping"))


def _values(name: str, given: ArrayLike) -> Array:
    if not np.size(given):
        raise TerasolveError(f"{name} needs at least one value.")
    return np.array([checks.number(name, value, zero=True) for value in np.ravel(given)])
