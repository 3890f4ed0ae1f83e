"""`Solution.model_error` against the true distance from the full matrix's model.

``python -m benchmarks model-errors`` writes the table. ``python -m benchmarks.model_errors 0.3``
tries it on smaller problems, and only prints.
"""

import functools
import sys
import tempfile
import warnings
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import terasolve as ts
from benchmarks.harness import Line, distance, fresh, table_row
from benchmarks.unlike_gravity import workload_E, workload_N, workload_T_plus

#: Multiples of the weights that fit the noise: for a damping alone, and for slower objectives.
DAMPINGS, OTHER_WEIGHTS = (0.01, 0.1, 1, 10, 100), (0.1, 1, 10)
TOLS = (0.001, 0.01)
#: Every solve is this accurate, or as the second for an objective that is not a sum of squares.
#: A true error under ten times that cannot be told from the solver's own, and is left out.
RTOL, RTOL_IF_NOT_SQUARES = 1e-6, 1e-4
#: A solve that needs more iterations is left out, which keeps the script to a few minutes.
MOST_ITERATIONS = 2000


@dataclass(frozen=True)
class Case:
    """A problem with its compressed and factored forms."""

    A: ts.Operator
    b: np.ndarray
    true: np.ndarray
    #: Its sigma and its weights.
    units: dict
    #: The damping of the discrepancy rule.
    damping: float
    ranks: tuple
    compressed: list
    factored: list

    @functools.cached_property
    def _svd(self):
        rows = (self.A.T @ np.eye(self.A.shape[0])).T / self.units["sigma"] / self.units["weights"]
        return np.linalg.svd(rows, full_matrices=False)

    def exact(self, damping):
        """The full matrix's model under a damping alone, by LAPACK."""
        U, s, Vt = self._svd
        z = Vt.T @ (s / (s**2 + damping) * (U.T @ self.b) / self.units["sigma"])
        return z / self.units["weights"]


def small_cases(folder, size):
    """Gravity, tomography and three classic problems, each with a low and a high rank."""
    n, side = max(64, round(200 * size)), max(13, round(22 * size**0.5))
    problems = [
        (ts.problems.gravity_survey(n, shape=(8, 12, 16)), (15, 3 * n // 5)),
        (ts.problems.crosswell(side, cells=15), (20, 150)),
        (ts.problems.classic("heat", n), (8, 20)),
        (ts.problems.classic("gravity", n), (4, 8)),
        (ts.problems.classic("phillips", n), (6, 15)),
    ]
    for p, ranks in problems:
        A = ts.open_matrix((p.A.T @ np.eye(p.A.shape[0])).T.astype(float), grid=p.A.grid)
        weights = np.ones(A.shape[1]) if p.weights is None else p.weights
        units = {"sigma": p.sigma, "weights": weights}
        damping = ts.solve(A, p.b, damping="discrepancy", **units).damping
        M = [ts.compress(A, fresh(folder / f"M{t}.zarr"), tol=t, weights=weights) for t in TOLS]
        S = [ts.svd(A, rank=rank) for rank in ranks]
        yield Case(A, p.b, p.x, units, damping, ranks, M, S)


def ratio(r, exact, rtol, prior=0.0):
    """The estimate over the truth, or None if the truth is not known or is over 100 %."""
    if exact is None or not r.converged:
        return None
    truth = distance(r.x - prior, exact - prior)
    return r.model_error / truth if 10 * rtol < truth < 1 else None


def under_damping(case):
    """Yield a row of the table and a ratio, for each solve with a damping alone."""
    of_compressed = [ts.svd(case.compressed[-1], rank=rank) for rank in case.ranks]
    ways = [("On `M`, with or without a prior", M, {}) for M in case.compressed]
    factors = "On `S`, or with `rank`, with or without a prior"
    ways += [(factors, S, {}) for S in case.factored]
    ways += [(factors, case.A, {"rank": rank}) for rank in case.ranks]
    ways += [("On factors of `M`, with or without a prior", S, {}) for S in of_compressed]
    ways += [("In a subspace", case.A, {"rank": k, "method": "subspace"}) for k in case.ranks]
    for prior in (0.0, 10 * np.abs(case.true).max()):
        b = case.b + case.A @ np.full(case.A.shape[1], prior)
        for damping in case.damping * np.array(DAMPINGS):
            exact = prior + case.exact(damping)
            for name, operator, more in ways:
                r = ts.solve(operator, b, damping=damping, prior=prior, **case.units, **more)
                yield name, ratio(r, exact, RTOL, prior)
    for operator in (*case.compressed, *case.factored):
        r = ts.solve(operator, case.b, damping="discrepancy", **case.units)
        yield "With the discrepancy rule", ratio(r, case.exact(r.damping), RTOL)


def under_other_objectives(case):
    """The same for other objectives, whose truth is a solve with the full matrix."""
    weights, x = case.units["weights"], case.exact(case.damping)
    size, mean = np.sqrt(np.mean((x * weights) ** 2)), weights.mean()
    mixed, sharp = "With a damping and a smoothing, Huber's misfit or total variation", "ℓ₁ alone"
    objectives = [("Focusing", {"norm": 1})]
    for damping in case.damping * np.array(OTHER_WEIGHTS):
        variation = {"smoothing": damping * size * mean / 3, "smoothing_norm": 1}
        objectives += [
            (mixed, {"damping": damping / 10, "smoothing": damping * mean**2}),
            (mixed, {"damping": damping, "misfit": "huber"}),
            (mixed, {"damping": damping / 10, **variation}),
            ("Within bounds", {"damping": damping, "bounds": tuple(np.percentile(x, [20, 90]))}),
            (sharp, {"damping": damping * size, "norm": 1}),
            ("Smoothing with no damping", {"damping": 0, "smoothing": damping * mean**2}),
        ]
    for name, objective in objectives:
        squares = not objective.keys() & {"norm", "misfit", "smoothing_norm"}
        rtol = RTOL if squares else RTOL_IF_NOT_SQUARES
        options = case.units | objective
        if name != "Focusing":
            options |= {"rtol": rtol, "max_iterations": MOST_ITERATIONS}
        full = ts.solve(case.A, case.b, **options)
        for operator in (case.compressed[-1], case.factored[-1]):
            r = ts.solve(operator, case.b, **options) if full.converged else full
            yield name, ratio(r, full.x if full.converged else None, rtol)


def on_workload(workload, folder, rtol):
    """The same for a workload's own objective, with its first part compressed."""
    first, *others = workload.parts
    options = {name: own for name, own in workload.options.items() if name != "outliers"}
    weights = options.get("weights")
    weights = None if weights is None else weights[: first.shape[1]]
    stacks = []
    for tol in (*TOLS, 0.05):
        store = fresh(folder / f"M{tol}.zarr")
        M = ts.compress(first if others else workload.A, store, tol=tol, weights=weights)
        stacks.append(ts.hstack([M, *others]) if others else M)
    (m, n), prior = workload.A.shape, options.get("prior", 0.0)
    for factor in OTHER_WEIGHTS:
        scaled = {name: factor * options.get(name, 0) for name in ("damping", "smoothing")}
        full = ts.solve(workload.A, workload.b, rtol=rtol, **options | scaled)
        for M in stacks:
            r = ts.solve(M, workload.b, rtol=rtol, **options | scaled)
            name = f"On `M` of {workload.name}, {m:,} × {n:,}"
            yield name, ratio(r, full.x if full.converged else None, rtol, prior)


def model_errors(folder, size=1.0):
    ratios = defaultdict(list)

    def collect(found):
        for name, value in found:
            ratios[name].append(value)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.TerasolveWarning)  # Most of these are meant to be rough.
        for case in small_cases(folder, size):
            collect(under_damping(case))
            collect(under_other_objectives(case))
        collect(on_workload(workload_T_plus(0.02 * size), folder, 2e-5))
        collect(on_workload(workload_E(folder, 0.3 * size), folder, RTOL))
        collect(on_workload(workload_N(0.2 * size), folder, RTOL))
    yield Line("solve", "cases", "left out", "within a factor of 2", "range", heading=True)
    for name, found in ratios.items():
        known = np.array([value for value in found if value is not None])
        near = f"{100 * np.mean((known > 0.5) & (known < 2)):.0f} %" if known.size else ""
        span = f"{known.min():.2g} to {known.max():.2g}" if known.size else ""
        yield Line(name, str(known.size), str(len(found) - known.size), near, span)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for line in model_errors(Path(scratch), float(sys.argv[1])):
            print(table_row(line), flush=True)
