"""Two problems on one grid, coupled by their cross-gradient (Gallardo and Meju, 2003).

It minimises R₁/R₁⁰ + R₂/R₂⁰ + strength · C/C⁰ with each χ² at 1. R is ‖weights · (x − prior)‖² and
C is the integral of |∇x₁ × ∇x₂|². R⁰, and the most that C could be, are of the models found apart.
With one model held, C is a quadratic penalty on the other, and is scaled with the damping until
χ² is 1 again. So a fixed point is a stationary point.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from terasolve import checks
from terasolve.arrays import norm
from terasolve.cluster.dask_runner import choose_runner
from terasolve.drivers.arguments import Reader
from terasolve.drivers.options import Options
from terasolve.drivers.solution import Solution
from terasolve.drivers.solve import solve_with
from terasolve.errors import TerasolveError, muted_warnings, warn
from terasolve.facts import Described
from terasolve.objective.penalty import Penalty
from terasolve.operators.sources import MatrixLike, as_operator
from terasolve.spaces.cross_gradient import CrossGradient

STRENGTH, CHANGE, ROUNDS = 3.0, 0.01, 30
#: How near χ² is brought to 1, and in how many solves at most.
_FIT, _TRIES = 0.002, 12
#: The rounds stop long before a closer solve would tell.
_RTOL = 1e-3
#: The options of `solve` that keep their meaning.
_TAKEN = (
    *("sigma", "weights", "prior", "bounds", "nuisance", "refine", "rtol", "max_iterations"),
    *("grid", "storage_options", "client", "memory"),
)


@dataclass(frozen=True, repr=False, eq=False)
class Joint(Described):
    """Two models that were found together.

    Attributes
    ----------
    together, apart : (Solution, Solution)
        In the order given. Each of ``together`` has the cross-gradient as its one penalty.
    before, after : float
        The cross-gradient apart and together: the mean of sin² of the angle between the two
        gradients, weighted by their squares and by volume. 0 is parallel, and 1 is at right angles.
    rounds : int
        Each solves once for each model.
    converged : bool
        Whether the last round's solves converged, and moved both models by less than ``change``.
    """

    together: tuple[Solution, Solution]
    apart: tuple[Solution, Solution]
    before: float
    after: float
    rounds: int
    converged: bool

    def _facts(self) -> dict[str, str]:
        return {
            "converged": "yes" if self.converged else "NO",
            "rounds": f"{self.rounds:,}",
            "chi2": " and ".join(f"{one.chi2:.4g}" for one in self.together),
            "cross-gradient": f"{self.after:.3g}, from {self.before:.3g} apart",
        }


class _Side:
    """One of the two problems, with its latest solution."""

    def __init__(self, A: MatrixLike, b: Any, options: Mapping[str, Any]) -> None:
        given = Options.of(options)
        unset = vars(Options())
        for name, value in vars(given).items():
            if name not in _TAKEN and value is not None and not np.array_equal(value, unset[name]):
                raise TerasolveError(f"A joint inversion takes {', '.join(_TAKEN)}; not {name}.")
        if given.sigma is None:
            raise TerasolveError("A joint inversion fits each data set to its errors. Give sigma.")
        self.given = replace(given, rtol=_RTOL if given.rtol is None else given.rtol)
        self.A, self.b = as_operator(A, given.grid, storage_options=given.storage_options), b
        read = Reader(self.A, choose_runner(given.client, given.memory), given.storage_options)
        self.weights = read.weights(given.weights)[:, 0]
        self.prior = read.cells("prior", 0 if given.prior is None else given.prior)[:, 0]

    def alone(self) -> None:
        self.apart = self.now = solve_with(self.A, self.b, self.given)
        if self.now.columns or np.iscomplexobj(self.now.x):
            raise TerasolveError("A joint inversion takes one real vector of data for each matrix.")
        if abs(self.now.chi2 - 1) > 0.1:
            raise TerasolveError(
                f"By itself, one data set is fitted to χ² = {self.now.chi2:.3g}, not 1. Check its "
                "sigma and bounds."
            )
        self.damping, self.slope = self.now.damping, 1.0
        self.size = norm(self.weights * (self.now.x - self.prior)) ** 2

    def relinearise(self, B: scipy.sparse.csr_array, coupling: float, change: float) -> float:
        """Solve with ``coupling`` · ‖B x‖² beside R/R⁰. Returns the model's relative change.

        χ² is met closely only if that is under ``change``.
        """
        last, tried = self.now.x, None
        for _ in range(_TRIES):
            damping = self.damping
            terms = [Penalty(B, weight=damping * coupling * self.size)]
            with muted_warnings():
                given = replace(self.given, damping=damping, penalties=terms)
                self.now = solve_with(self.A, self.b, given)
            miss = np.log(self.now.chi2)
            moved = float(norm(self.weights * (self.now.x - last)) / self.size**0.5)
            if tried:  # A secant step, in the logarithms.
                self.slope = np.clip((miss - tried[1]) / np.log(damping / tried[0]), 0.05, 2)
            tried, self.fitted = (damping, miss), bool(abs(miss) < _FIT)
            self.damping *= float(np.exp(-np.clip(miss / self.slope, -3, 3)))
            if self.fitted or (moved >= change and abs(miss) < 5 * moved):
                break
        return moved

    def voice_doubts(self) -> None:
        """Those of the final model alone."""
        if not self.fitted:
            warn(f"A joint model ended at χ² = {self.now.chi2:.3g}, not 1. Lower the strength.")
        if not self.now.converged:
            warn("A joint model's last solve did not converge. Raise max_iterations or rtol.")
        if self.now.model_error > 0.05:
            warn(f"A joint model may be {self.now.model_error:.0%} from the full matrix's. Refine.")


def solve_jointly(
    problems: Sequence[tuple[MatrixLike, Any, Mapping[str, Any]]],
    strength: float = STRENGTH,
    change: float = CHANGE,
    rounds: int = ROUNDS,
) -> Joint:
    """Each of the two ``problems`` is a matrix, its data and its options for `solve`."""
    checks.number("strength", strength)
    checks.number("change", change, below=1)
    checks.integer("rounds", rounds)
    one, two = (_Side(*problem) for problem in problems)
    if one.A.grid != two.A.grid:
        raise TerasolveError(
            f"The two grids differ in cells, edges or mask: {one.A.grid} and {two.A.grid}. "
            "Make the second problem with grid= the first one's grid."
        )
    cross = CrossGradient(one.A.grid)
    with muted_warnings():
        one.alone()
        two.alone()
    most = cross.most(one.now.x, two.now.x)
    if not (most and one.size and two.size):
        raise TerasolveError("One data set is fitted with no structure to share. Check its sigma.")

    done, moved, pairs = 0, np.inf, ((one, two), (two, one))
    while done < rounds and moved >= change:
        done += 1
        loose = change if done < rounds else np.inf
        moved = max(a.relinearise(cross.beside(b.now.x), strength / most, loose) for a, b in pairs)
    for side in (one, two):
        side.voice_doubts()
    if moved >= change:
        warn(
            f"The joint inversion did not settle: round {done} moved a model by {moved:.2g}, "
            f"against change={change:g}. Raise rounds, or lower the strength."
        )
    return Joint(
        together=(one.now, two.now),
        apart=(one.apart, two.apart),
        before=cross.share(one.apart.x, two.apart.x),
        after=cross.share(one.now.x, two.now.x),
        rounds=done,
        converged=moved < change and all(s.fitted and s.now.converged for s in (one, two)),
    )
