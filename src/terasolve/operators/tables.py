"""Tables that an operator built for itself in the caller's memory, and their place in a budget.

A user's own array is not charged to ``memory=``, since it was there before. The spectra of an FFT
operator are ours, and so they are.
"""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass

from terasolve.cluster.runner import Runner

#: Vectors in double precision that a solve needs beside the tables, each as long as a row and a
#: column together. A damped inversion of 60,000 stations held 20 when it estimated its model error.
SOLVE_VECTORS = 24
#: For each row, the samples and the factor of the preconditioner that rows with places get.
_SCREENING_BYTES = 500


@dataclass(frozen=True, eq=False)
class Tables:
    """The size of one operator's tables. Operators that wrap it hold this same object."""

    #: The bytes that stay, and those that a product takes besides while it runs.
    nbytes: int
    scratch: int


class Charge:
    """Tables that are counted in a runner's budget, for as long as this object lives."""

    def __init__(self, tables: Sequence[Tables], runner: Runner) -> None:
        # Holding these keeps their ids, by which a charge is found again, from being reused.
        self._tables, self._runner = tables, runner


_CHARGES: "weakref.WeakValueDictionary[tuple[int, ...], Charge]" = weakref.WeakValueDictionary()


def bytes_held(tables: Sequence[Tables]) -> int:
    """The bytes that these tables take during a product. One that is listed twice counts once."""
    distinct = {id(own): own for own in tables}.values()
    return sum(own.nbytes for own in distinct) + max((own.scratch for own in distinct), default=0)


def require_room(tables: Sequence[Tables], shape: tuple[int, int], runner: Runner) -> int:
    """Refuse a budget that cannot hold these tables and a solve's vectors.

    Returns the bytes to set aside in the working memory. The rest of the tables lie in the part
    of the budget that a Dask worker would leave free, which the calling process need not.
    """
    budget = runner.here.budget
    held = bytes_held(tables)
    vectors = 8 * SOLVE_VECTORS * sum(shape) + _SCREENING_BYTES * shape[0]
    if held + vectors > budget.held:
        what = "The FFT operator, with the vectors of a solve,"
        raise budget.refuse_held(what, held + vectors, ", use larger cells, or pass fft=False")
    # Half of the vectors stay in the spare memory, from which passes and solvers size their own.
    return max(0, held + vectors // 2 - (budget.held - budget.working))


def charged(tables: Sequence[Tables], shape: tuple[int, int], runner: Runner) -> Charge | None:
    """Count the tables in the caller's budget: once, however many passes are made ready on them."""
    distinct = list({id(own): own for own in tables}.values())
    if not distinct:
        return None
    key = (id(runner.here), *sorted(map(id, distinct)))
    if (charge := _CHARGES.get(key)) is None:
        wanted = require_room(distinct, shape, runner)
        charge = _CHARGES[key] = Charge(distinct, runner.here)
        runner.here.reserve(wanted, 1.0, charge)
    return charge
