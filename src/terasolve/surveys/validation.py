"""How well an inversion predicts readings that it did not see."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from terasolve import checks
from terasolve.arrays import Array
from terasolve.cluster.dask_runner import choose_runner
from terasolve.drivers.arguments import nuisance_operator
from terasolve.drivers.options import Options
from terasolve.drivers.outline import outline
from terasolve.drivers.solution import Solution
from terasolve.drivers.solve import solve_with
from terasolve.errors import TerasolveError, muted_warnings, warn
from terasolve.facts import Described
from terasolve.operators.nuisance import Nuisance
from terasolve.operators.operator import Operator
from terasolve.surveys.readings import indicators

#: A misfit is wanted to two digits.
_RTOL = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class HeldOut(Described):
    """The misfit of readings that were left out of an inversion.

    Attributes
    ----------
    rows : array
        Of the survey.
    misses : array
        Observed less predicted, in those rows.
    rms, spread : float
        Of the misses; and the standard deviation of the readings, which is a blind guess's RMS.
    chi2 : float or None
        The mean of (miss/sigma)². It is over 1 by what the stations are too sparse to see.
    """

    rows: Array
    misses: Array
    rms: float
    spread: float
    chi2: float | None
    #: What was held out, in words.
    what: str

    def _facts(self) -> dict[str, str]:
        share = f", {self.rms / self.spread:.0%} of the data's spread" if self.spread else ""
        chi2 = {} if self.chi2 is None else {"chi2": f"{self.chi2:.3g}"}
        return {"held out": self.what, "RMS misfit": f"{self.rms:.3g}{share}", **chi2}


def chosen_rows(groups: Array, share: float, seed: int = 0) -> Array:
    """All rows of about this share of the groups, and of one at least."""
    names = np.unique(groups)
    count = max(1, round(checks.number("holdout", share, below=1) * names.size))
    if count >= names.size:
        raise TerasolveError(f"Holding out {share:.0%} of {names.size} leaves nothing to invert.")
    return np.flatnonzero(np.isin(groups, np.random.default_rng(seed).permutation(names)[:count]))


def held_out(
    A: Operator,
    b: Array,
    options: dict[str, Any],
    solution: Solution,
    rows: Array,
    offsets: Array | None,
    what: str,
) -> HeldOut:
    """Solve again without these rows, at the weights of the solution, and predict them."""
    # A starting model may have been fitted to the very readings that are held out.
    unused = dict.fromkeys(["refine", "store", "checkpoint", "x0", "callback"])
    given = Options.of(options | unused)
    if not outline(given).focusing:
        weights = {name: getattr(solution, name) for name in ("damping", "smoothing", "truncation")}
        weights |= {"penalties": list(solution.penalties), "rtol": _RTOL, "method": solution.method}
        given = replace(given, **weights)
    with muted_warnings():  # They would be read as doubts about the real model.
        other = solve_with(A, b, given, unseen=rows)
    if not other.converged:
        warn("The solve without the held-out readings did not converge, so their misfit is rough.")
    passes = A._passes(choose_runner(given.client, given.memory), resident=0)
    misses = b - passes.forward(other.x[:, None])[:, 0]
    if other.nuisance is not None:
        misses -= nuisance_operator(options["nuisance"], given.storage_options) @ other.nuisance
    sigma = np.broadcast_to(1.0 if given.sigma is None else given.sigma, b.shape)[rows]
    misses = misses[rows]
    if offsets is not None:
        # Nothing tells the offset of a line that is held out whole, so it is fitted.
        unknown = ~np.isin(offsets[rows], np.delete(offsets, rows))
        precision = (unknown / sigma)[:, None]
        fit = Nuisance(columns := indicators(offsets[rows]), precision)
        misses = misses - (columns @ fit.coefficients(precision * misses[:, None]))[:, 0]
    chi2 = None if given.sigma is None else float(np.mean((misses / sigma) ** 2))
    return HeldOut(rows, misses, float(np.sqrt(np.mean(misses**2))), float(b.std()), chi2, what)
