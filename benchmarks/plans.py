"""The one call on workloads G, T+, E and N, beside the best steps by hand and SciPy's LSQR.

``python -m benchmarks plans`` writes the table. ``python -m benchmarks.plans 0.02`` tries it at a
share of the size, and only prints.
"""

import functools
import logging
import math
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import zarr
from dask.utils import parse_bytes

import terasolve as ts
from benchmarks import passes_over_m
from benchmarks.harness import at_least, at_most, fresh, gb, peak_memory, table_row, timed
from benchmarks.scaled_lsqr import Squares, quickest_run
from benchmarks.unlike_gravity import (
    Workload,
    discrepancy_damping,
    workload_E,
    workload_N,
    workload_T_plus,
)
from benchmarks.workloads import stored_G

#: The accuracy that every side is held to. The first is the one call's default. At that, T+ would
#: take the release and LSQR hours.
RTOL, RTOL_OF_T_PLUS = 1e-4, 1e-2
#: By hand, T+ is compressed at the default tol, which needs no refinement for that accuracy.
TOL_OF_T_PLUS = 0.01
#: A run that is shorter than the first is made twice, since one may include compiling. One that is
#: shorter than the second is made five times, since a stall of the machine can double it.
_SHORT_SECONDS, _VERY_SHORT_SECONDS = 15, 2
#: LSQR is given up once a run takes so many times as long as the one call, and at least so long.
_PATIENCE, _LEAST_PATIENCE_SECONDS = 3, 10
#: The release is given up once it has made so many times our passes over M.
_MOST_TIMES_THE_PASSES = 4


def plans(folder, size=1.0):
    logging.getLogger("terasolve").setLevel(logging.WARNING)
    gravity = workload_G(folder, size)
    tight = gravity.options | {"memory": max(round(1e9 * size), 200_000_000)}
    streamed = replace(gravity, name="G, too large for `memory`", options=tight)
    yield from held_in_memory([gravity, streamed], folder, tols=(0.01, 0.0025, 0.001))
    del gravity, streamed
    yield from held_in_memory([workload_E(folder, size)], folder, tols=(0.01,))
    yield from held_in_memory([workload_N(size)], folder, tols=())
    yield from computed(workload_T_plus(size), folder, size)


def memory_on_t_plus(folder):
    """The one call's peak on T+, in a process that holds no other workload and no peer."""
    logging.getLogger("terasolve").setLevel(logging.WARNING)
    workload = workload_T_plus()
    with peak_memory() as peak:
        r = one_call(workload, folder, RTOL_OF_T_PLUS)
    if not r.converged:
        raise SystemExit(f"The one call on T+ did not converge: {r}")
    budget = workload.options["memory"]
    share = peak.client / parse_bytes(budget)
    yield at_most(
        "T+, peak memory", gb(peak.client), f'`memory="{budget}"`', share, 1, "the budget"
    )


def workload_G(folder, size):
    """Stored G, at the damping that fits its noise."""
    survey, path = stored_G(folder, max(128, round(2048 * size)))
    array = zarr.open_array(path)[:]
    damping = discrepancy_damping(array / (survey.sigma * survey.weights), survey.b / survey.sigma)
    options = {"sigma": survey.sigma, "weights": survey.weights, "damping": damping}
    A = ts.open_matrix(path, grid=survey.A.grid)
    return Workload("G", A, survey.b, options, survey.x, (array,))


def one_call(workload, folder, rtol):
    store = fresh(folder / "work")
    return ts.solve(workload.A, workload.b, store=store, rtol=rtol, **workload.options)


def chosen(r):
    """What a plan did, in a few words."""
    held = f"`tol={r.plan.tol:g}`, " if r.plan.tol else ""
    return f"{held}{r.method}, {r.passes:,} pass{'es' * (r.passes != 1)} over A"


def best_time(function):
    seconds, result = timed(function)
    if seconds <= _SHORT_SECONDS:
        seconds = min(seconds, timed(function)[0])
    if seconds <= _VERY_SHORT_SECONDS:
        seconds = min(seconds, timed(function, 3)[0])
    return seconds, result


def steps_by_hand(workload, folder, tols):
    """The ways that a user could choose, by name. Each is a function that returns a solution."""
    A, b, options = workload.A, workload.b, workload.options | {"rtol": RTOL}

    def refined(tol):
        known = {name: options.get(name) for name in ("weights", "memory")}
        M = ts.compress(A, fresh(folder / "M.zarr"), tol=tol, **known)
        return ts.solve(M, b, refine=A, method="iterative", **options)

    # Either method makes dozens of passes over wide rows that do not stay loaded, for minutes.
    methods = () if "memory" in options else ("direct", "iterative")
    ways = {
        f'`method="{method}"`': functools.partial(ts.solve, A, b, method=method, **options)
        for method in methods
    }
    return ways | {f"`tol={tol:g}`, refined": functools.partial(refined, tol) for tol in tols}


def held_in_memory(workloads, folder, tols):
    """Workloads with one objective, whose matrix LSQR is given in memory, already loaded.

    Under a ``memory`` that the matrix exceeds, LSQR would have to read it for every product.
    """
    (matrix,) = workloads[0].parts
    problem = Squares(workloads[0], np.array(matrix) if isinstance(matrix, np.memmap) else matrix)
    exact, rival = problem.minimum(), None
    for workload in workloads:
        seconds, r = best_time(functools.partial(one_call, workload, folder, RTOL))
        error = problem.error(r.x, exact)
        if not (r.converged and error <= RTOL):
            raise SystemExit(f"The one call on {workload.name} is {error:.1e} off: {r}")
        ours, times = f"{seconds:.2f} s, error {error:.0e}; {chosen(r)}", {}
        for name, way in steps_by_hand(workload, folder, tols).items():
            try:
                took, by_hand = best_time(way)
            except ts.TerasolveError as refusal:
                print(f"{workload.name}, {name}: {refusal}")
                continue
            off = problem.error(by_hand.x, exact)
            print(f"{workload.name}, {name}: {took:.2f} s, error {off:.0e}", flush=True)
            if off <= RTOL:
                times[name] = took
        best, work = min(times, key=times.get), title(workload, RTOL)
        beside = f"by hand {times[best]:.2f} s; {best}"
        yield at_most(work, ours, beside, seconds / times[best], 1.5, "the time")

        patience = max(_PATIENCE * seconds, _LEAST_PATIENCE_SECONDS)
        rival = rival or quickest_run(problem, exact, RTOL, patience, best_time)
        beside = f"{rival.iterations:,} iterations, error {rival.error:.0e}; {rival.scaling}"
        theirs = rival.seconds
        if "memory" in workload.options:
            each = seconds_an_iteration(workload.A)
            theirs, beside = (
                each * rival.iterations,
                f"extrapolated from {each:.2g} s each: {beside}",
            )
        yield beside_lsqr(work, seconds, theirs, beside, reached=rival.error <= RTOL)


def seconds_an_iteration(A):
    """The time of a product and its adjoint, each of which reads or computes every row."""
    return timed(lambda: A.T @ (A @ np.ones(A.shape[1], A.dtype)))[0]


def title(workload, rtol):
    return f"{workload.name}, {workload.A.shape[0]:,} × {workload.A.shape[1]:,}, to {rtol:g}"


def beside_lsqr(work, ours, theirs, words, *, reached):
    """The line for LSQR. If it has not ``reached`` the accuracy, its time is a lower bound."""
    over = "" if reached else "over "
    line = at_least(work, f"{ours:.2f} s", f"LSQR {over}{theirs:.2f} s, {words}", theirs / ours, 1)
    line = replace(line, result=f"{over}{theirs / ours:,.1f}× the speed")
    return line if theirs > 1 else replace(line, target="", met=None)


def computed(workload, folder, size):
    """T+, whose rows are computed and do not fit in its memory."""
    rtol, shape = RTOL_OF_T_PLUS, workload.A.shape
    small = workload_T_plus(min(size, 0.01))
    passes_over_m.compress_and_solve(
        small, fresh(folder / "M.zarr"), TOL_OF_T_PLUS, 0.1
    )  # Compile.
    with passes_over_m.counting_passes(shape) as passes:
        seconds, r = timed(lambda: one_call(workload, folder, rtol))
    if not r.converged:
        raise SystemExit(f"The one call on T+ did not converge: {r}")
    store = fresh(folder / "M.zarr")
    took, by_hand = timed(
        lambda: passes_over_m.compress_and_solve(workload, store, TOL_OF_T_PLUS, rtol)
    )
    M = ts.hstack([ts.open_matrix(store), *workload.parts[1:]])
    problem, work = Squares(workload, M, by_hand.outliers), title(workload, rtol)
    ours = f"{seconds:.0f} s, model error {r.model_error:.0e}; {chosen(r)}"
    beside = (
        f"by hand {took:.0f} s, model error {by_hand.model_error:.0e}; `tol={TOL_OF_T_PLUS:g}`. "
        f"The two models are {problem.error(by_hand.x, r.x):.0e} apart"
    )
    yield at_most(work, ours, beside, seconds / took, 1.5, "the time")
    yield lsqr_on_computed_rows(work, workload, problem, by_hand.x, seconds)

    # The pass that compresses is not a product, and the plan's other passes are over A. At a small
    # size the plan may not compress, and then all its passes count.
    over_m = len(passes) - (r.passes - 1 if r.plan.tol else 0)
    most = _MOST_TIMES_THE_PASSES * over_m
    release = passes_over_m.in_the_release(folder, size, TOL_OF_T_PLUS, rtol, most)
    beside, ratio = f"the first release {release['passes']:,}", release["passes"] / over_m
    line = at_least("T+, passes over M", f"{over_m:,}", beside, ratio, 3, "fewer")
    if not release["converged"]:
        line = replace(line, peer=f"{beside}, and not yet converged", result=f"over {line.result}")
    yield line


def lsqr_on_computed_rows(work, workload, problem, model, ours):
    """LSQR computes every row twice an iteration, so its time is extrapolated from one iteration.

    Its iterates are followed on the compressed matrix of ``problem``, whose minimum is ``model``,
    for as many iterations as would take it `_PATIENCE` times as long as the one call.
    """
    A, (kernels, *terms) = workload.A, workload.parts
    each = seconds_an_iteration(A)
    norms, first = np.zeros(kernels.shape[1]), 0
    for block in kernels._blocks:
        norms += problem.squared_norms(block.load().to_scipy(), first)
        first += block.shape[0]
    norms = np.concatenate([norms, *map(problem.squared_norms, terms)])

    most = math.ceil(_PATIENCE * ours / each)
    for iterations in sorted({math.ceil(most / share) for share in (8, 4, 2, 1)}):
        error = min(problem.error(problem.lsqr(iterations, own), model) for own in (norms, None))
        if reached := error <= RTOL_OF_T_PLUS:
            break
    words = f"extrapolated: {iterations:,} iterations of {each:.2g} s, error {error:.0e}"
    return beside_lsqr(work, ours, iterations * each, words, reached=reached)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for line in plans(Path(scratch), float(sys.argv[1])):
            print(table_row(line), flush=True)
