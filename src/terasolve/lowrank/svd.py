"""`svd`: the leading singular values and vectors of any operator, in a few passes."""

from contextlib import ExitStack, nullcontext
from typing import Any, Literal, cast, overload

import numpy as np
from distributed import Client

from terasolve import checks
from terasolve.arrays import epsilon
from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.forecast import Forecast
from terasolve.cluster.memory import MemoryLike
from terasolve.cluster.runner import Runner
from terasolve.errors import TerasolveError, warn
from terasolve.fingerprint import fingerprint, joint_fingerprint
from terasolve.lowrank.cross import cross_approximation
from terasolve.lowrank.forecast import forecast_sketch
from terasolve.lowrank.output import truncate
from terasolve.lowrank.pivoting import PIVOTING
from terasolve.lowrank.plan import sketch_width
from terasolve.lowrank.randomized import factorise
from terasolve.lowrank.tall import Workspace
from terasolve.operators.inheritance import Inheritance
from terasolve.operators.knowledge import labels_of
from terasolve.operators.lowrank import KIND, LowRank
from terasolve.operators.operator import Operator
from terasolve.operators.sources import MatrixLike
from terasolve.operators.verify import damage
from terasolve.operators.writing import input_operator, output_location
from terasolve.store.location import Location, PathLike, StorageOptions
from terasolve.store.manifest import Draft, drafting, opened

#: The sketch's own rounding errors come to some tens of machine epsilons.
_LEAST_TOL_IN_EPSILONS = 50


@overload
def svd(
    A: MatrixLike, store: PathLike | None = ..., *, dry_run: Literal[False] = ..., **options: Any
) -> LowRank: ...
@overload
def svd(
    A: MatrixLike, store: PathLike | None = ..., *, dry_run: bool, **options: Any
) -> LowRank | Forecast: ...
def svd(  # type: ignore[misc]
    A: MatrixLike,
    store: PathLike | None = None,
    *,
    rank: int | None = None,
    tol: float | None = None,
    method: str = "randomized",
    pivoting: str | None = None,
    seed: int = 0,
    oversampling: int | None = None,
    power_iterations: int | None = None,
    start: LowRank | None = None,
    storage_options: StorageOptions = None,
    client: Client | None = None,
    memory: MemoryLike = None,
    dry_run: bool = False,
) -> LowRank | Forecast:
    """The truncated singular value decomposition.

    Parameters
    ----------
    A : operator, matrix or path
    store : path or URL, optional
        Where U and V go, in panels. Without it they stay in this process's memory. A store that
        already holds this very result is opened as it is, and an interrupted one is taken up.
    rank : int, optional
        The number of singular values. With ``tol``, the most that may be used.
    tol : float, optional
        Find the rank at which the relative Frobenius error is this, by growing the sketch. For
        ``"cross"``: keep the singular values above ``tol`` times the largest, each right to that.
    method : {"randomized", "cross"}
        A sketch in a few passes; or one pass of cross approximation, which needs a ``tol`` and
        room for U and V in one process.
    pivoting : {"panel", "total", "cross", "qr", "svd"}
        How ``"cross"`` factors each block. The first is the default.
    seed : int
        The same seed gives the same result, to rounding, on any number of workers.
    oversampling : int, optional
        Vectors in the sketch beyond ``rank``. The default is about half of it, and at least 16.
    power_iterations : int, optional
        Passes after the first. By default they go on until the singular values have settled to
        a few percent, which takes three passes in all on a typical sensitivity matrix.
    start : LowRank, optional
        Factors of a similar matrix with the same columns, such as yesterday's. Starting from
        their V saves a pass. It may be the store that is being replaced.
    storage_options, client, memory
        As in `compress`.
    dry_run : bool
        Write nothing, and return a `Forecast` of the size, memory, passes and time.

    Returns
    -------
    LowRank
        An operator with ``U``, ``s``, ``Vt`` and its measured ``error``.

    Examples
    --------
    >>> S = svd(np.diag([3.0, 2.0, 1.0]), rank=2)
    >>> S.s.round(10)
    array([3., 2.])
    """
    operator = input_operator(A, store, storage_options)
    if rank is None and tol is None:
        raise TerasolveError("Give svd a rank, or a tol to find the rank from.")
    rank = checks.rank(rank, operator.shape)
    least = _LEAST_TOL_IN_EPSILONS * epsilon(operator.dtype)
    if tol is not None and (tol := checks.number("tol", tol, below=1)) < least:
        raise TerasolveError(f"tol={tol:g} is beyond {operator.dtype}. Use at least {least:.1g}.")
    seed = checks.integer("seed", seed, least=0)
    for name, value in [("power_iterations", power_iterations), ("oversampling", oversampling)]:
        if value is not None:
            checks.integer(name, value, least=0)
    if start is not None:
        start = cast(LowRank, input_operator(start, store, storage_options))
    if start is not None and not (
        isinstance(start, LowRank)
        and start.shape[1] == operator.shape[1]
        and start.dtype.kind == operator.dtype.kind
    ):
        raise TerasolveError(
            "start must be factors from svd, of the same columns and kind of number."
        )
    check_method(method, pivoting, tol, oversampling, power_iterations, start, dry_run or None)
    runner = choose_runner(client, memory)
    # The last merge of a cross approximation is the caller's, and gains from BLAS's own threads.
    with operator._own_threads() if method != "cross" else nullcontext(), ExitStack() as stack:
        if dry_run:
            if rank is None:
                raise TerasolveError(
                    "A dry run cannot know the rank that tol will take. Give a rank."
                )
            width = sketch_width(rank, oversampling, min(operator.shape))
            rounds = 3 if power_iterations is None else power_iterations + 1
            scratch = None if store is None else Location.of(store)
            return forecast_sketch(operator, runner, scratch, rank, width, rounds)
        draft, key, unchanged = None, None, operator._origin.pinned()
        if store is not None:
            root = output_location(store, storage_options, operator)
            draft = stack.enter_context(drafting(root, KIND, operator._origin.locations, unchanged))
            options = fingerprint(
                rank,
                tol,
                method,
                pivoting,
                seed,
                oversampling,
                power_iterations,
                operator.grid._fingerprint,
            )
            key = joint_fingerprint(operator._fingerprint(), options)
            if labels := labels_of(operator).fingerprint:
                key = joint_fingerprint(key, labels)
            inexact = (
                Inheritance.of(operator, from_entries=method == "cross").total_errors is not None
            )
            if key is not None and (finished := _finished(draft, key, inexact, runner)) is not None:
                return finished
        if method == "cross" and tol is not None:
            given = {"rank": rank, "tol": tol, "seed": seed, "key": key, "method": method}
            found = _by_cross(operator, runner, draft, pivoting or "panel", given)
        else:
            sketch = rank, tol, seed, oversampling, power_iterations
            found = factorise(operator, runner, draft, *sketch, start, key, lasting=True)
        if draft is None:
            unchanged()
        return found


def check_method(method: str, pivoting: str | None, tol: float | None, *of_sketch: object) -> None:
    if checks.choice("method", method, ("randomized", "cross")) == "randomized":
        if pivoting is not None:
            raise TerasolveError("pivoting is for method='cross'.")
    elif tol is None or any(option is not None for option in of_sketch):
        raise TerasolveError(
            "method='cross' needs a tol. It has no oversampling, power_iterations, start or "
            "dry run."
        )
    else:
        checks.choice("pivoting", pivoting or "panel", PIVOTING)


def _by_cross(
    operator: Operator, runner: Runner, draft: Draft | None, pivoting: str, options: dict[str, Any]
) -> LowRank:
    found, sums = cross_approximation(operator, runner, options["tol"], pivoting)
    needed = max(1, int(np.count_nonzero(found.s > options["tol"] * found.s[0])))
    rank = min(needed, options["rank"] or needed)
    if rank < needed:
        warn(f"rank={rank:,} leaves out {needed - rank:,} singular values that are above tol.")
    data, model = (Workspace(height, operator.dtype, runner, None) for height in operator.shape)
    inheritance = Inheritance.of(operator, from_entries=True, runner=runner)
    inheritance = inheritance.with_all_sums(operator, sums, runner)
    return truncate(operator, found, (data, model), rank, 1, draft, options, inheritance)


def _finished(draft: Draft, key: str, inexact: bool, runner: Runner) -> LowRank | None:
    """The store's factors, if they are this very result and are whole."""
    same = draft.before is not None and draft.before["options"]["key"] == key
    # Earlier versions lost the error of a source that was a stack or a copy.
    if same and draft.before and inexact and not draft.before["source_error"]:
        return None
    if not (same and draft.before) or damage(draft.root, draft.before, runner, draft.untouched):
        return None
    return LowRank.stored(opened(draft.root, draft.keep()))
