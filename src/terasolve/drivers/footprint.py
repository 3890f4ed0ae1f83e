"""The memory that a solve cannot do without, and its place in the budget."""

from collections.abc import Sequence

from terasolve.cluster.memory import TRIFLING, return_freed_memory
from terasolve.cluster.runner import Runner
from terasolve.objective.terms import Term
from terasolve.operators.operator import Operator
from terasolve.operators.tables import SOLVE_VECTORS, bytes_held
from terasolve.solvers.solver import Footprint

#: Model vectors that refinement or the estimate of the model error adds to a solver's own.
_FOR_AN_INEXACT_MATRIX = 4
#: Those of a solver's model vectors that belong to a pass, and come out of the spare memory.
_IN_A_PASS = 9


def set_aside(
    footprint: Footprint,
    operator: Operator,
    terms: Sequence[Term],
    itemsize: int,
    runner: Runner,
    owner: object,
    *,
    inexact: bool,
) -> None:
    """Refuse a budget that is too small for the solve's vectors, and else reserve them in it.

    What is left is then free for loaded blocks, kept directions and preconditioners. The memory is
    reserved for as long as ``owner`` lives.
    """
    here, vector = runner.here, sum(operator.shape) * itemsize
    own = (
        footprint.bytes(operator.shape, terms, itemsize) + inexact * _FOR_AN_INEXACT_MATRIX * vector
    )
    tables, budget = bytes_held(operator._origin.tables), here.budget
    if own + tables > max(budget.held, TRIFLING):
        what = "The solve, with its vectors and the operators of its penalties,"
        raise budget.refuse_held(what, own + tables)
    # An operator's tables have set vectors aside already, and no worker pauses in the caller.
    counted = (
        SOLVE_VECTORS * vector if tables else budget.held - budget.working + _IN_A_PASS * vector
    )
    if own > TRIFLING:
        here.reserve(max(0, min(own - counted, here.spare - _IN_A_PASS * vector)), 1.0, owner)


def has_long_vectors(shape: tuple[int, int]) -> bool:
    """Whether a solve with a matrix of this shape holds enough in its vectors to matter."""
    return Footprint().vectors * 8 * sum(shape) > TRIFLING


def return_freed_memory_if_large(shape: tuple[int, int]) -> None:
    """Between the stages of a solve whose vectors are long enough for freed ones to matter."""
    if has_long_vectors(shape):
        return_freed_memory()
