"""The choice of the tol to compress with.

No measured time enters it. The blocks of a store are named after their tol, so a run that was
interrupted must choose the same one again to find them, however busy the machine is by then.
"""

from dataclasses import dataclass, replace

from terasolve.drivers.planning import costs
from terasolve.drivers.planning.costs import Rows, Work
from terasolve.drivers.planning.prediction import (
    MARGIN,
    OUTLIER_ROUNDS,
    Prediction,
    expected_refinements,
)

#: They are few and far apart, so that like calls choose the same one.
TOLS = (2e-2, 1e-2, 5e-3, 2.5e-3, 1e-3, 5e-4, 2.5e-4, 1e-4)
#: Refinement from a larger model error is slow.
MOST_ERROR = 0.1
#: The source is taken to be so many times slower than a typical one. A tol that is finer than need
#: be costs little, while one more pass over a slow source can cost a great deal.
_SLOW_SOURCE = 6
#: A tol whose matrix stays loaded is preferred unless it takes over so many times as long.
_FOR_STAYING_LOADED = 2.0
#: A stored matrix is replaced by a finer one only if that takes under this share of the time.
_FOR_REPLACING = 0.6
#: A stored tol is allowed so many times the limits on a new one. It is judged on other sample rows
#: than those that it was chosen on.
_STORED_SLACK = 1.3
#: Refinement is slow from a model error of 0.3 to 3, which a tol so many times finer puts right.
_AFTER_SLOW_REFINEMENT = 20


@dataclass(frozen=True)
class Demand:
    """What a solve asks of its matrix."""

    prediction: Prediction
    rtol: float
    #: The passes of a solve with the rows themselves.
    passes: int
    #: The passes of a solve with compressed rows, which is never direct unless that was asked for.
    iterations: int
    squares: bool
    refinable: bool
    outliers: bool

    def model_error(self, tol: float) -> float:
        """The predicted error of the model before any refinement."""
        return self.prediction.gain * tol

    def work(self, tol: float) -> Work:
        """The passes of a solve that compresses at this tol."""
        error = self.model_error(tol) if self.refinable else 0.0
        steps = expected_refinements(error, self.rtol, squares=self.squares)
        # Each round judges the rows by one more pass over the best matrix there is.
        full_passes = OUTLIER_ROUNDS * (steps + self.refinable) if self.outliers else steps
        return Work(self.iterations, full_passes, steps)

    def allows(self, tol: float) -> bool:
        """Whether rows this rough can lead to rtol."""
        most = MOST_ERROR if self.refinable else min(MOST_ERROR, MARGIN * self.rtol)
        return self.model_error(tol) <= most and tol <= max(self.prediction.largest_tol, TOLS[-1])


def choose_tol(rows: Rows, demand: Demand, stored_tol: float | None) -> float | None:
    """The cheapest way to rtol for these rows, or None if none is fine enough.

    ``stored_tol`` is that of a matrix in the store which could be reused.
    """
    rows = replace(rows, seconds=_SLOW_SOURCE * costs.TYPICAL_SOURCE * rows.nbytes)

    def seconds(tol: float) -> float:
        writing = 0.0 if tol == stored_tol else costs.compressing(rows)
        return writing + costs.solving_compressed(rows, demand.work(tol), tol)

    def preference(tol: float) -> float:
        return seconds(tol) * (1 if rows.size_at(tol) <= rows.room else _FOR_STAYING_LOADED)

    best = min(filter(demand.allows, TOLS), key=preference, default=None)
    if stored_tol is None or not demand.allows(stored_tol / _STORED_SLACK):
        return best
    if best and best < stored_tol and seconds(best) < _FOR_REPLACING * seconds(stored_tol):
        return best
    return stored_tol


def finer_tol(tol: float, error: float, rtol: float, *, refined: bool) -> float | None:
    """The tol for a second try, after ``tol`` has left this model error; None if none would help.

    What is left after refinement says little of the error before it, so the step is then fixed.
    """
    if refined:
        enough = (finer for finer in TOLS if finer <= tol / _AFTER_SLOW_REFINEMENT)
        return next(enough, TOLS[-1] if tol > TOLS[-1] else None)
    return next((finer for finer in TOLS if error * finer / tol <= MARGIN * rtol), None)
