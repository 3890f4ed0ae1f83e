"""What a call of `solve` would cost, with or without a store."""

from numpy.typing import ArrayLike

from terasolve.cluster.forecast import Forecast
from terasolve.drivers.options import Options
from terasolve.drivers.planning.execution import Solve, forecast_plan
from terasolve.drivers.planning.forecast import forecast_solve
from terasolve.drivers.planning.plan import make_plan
from terasolve.drivers.statement import checked_data, state
from terasolve.operators.operator import Operator


def forecast(solve: Solve, A: Operator, b: ArrayLike, given: Options) -> Forecast:
    """The result of a dry run. Nothing is written."""
    if given.store is not None:
        return forecast_plan(solve, A, b, make_plan(A, b, given))
    return forecast_solve(solve, A, checked_data(b, state(A, given)), given)
