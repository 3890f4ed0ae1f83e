"""Solves, against SciPy."""

import dask.array
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, lsqr, spsolve

import terasolve as ts
from benchmarks.harness import Line, at_least, clocked, distance, fresh, timed, workers
from benchmarks.workloads import public_data, stored_G, warm_up


def fewest(error_after, wanted):
    """The fewest iterations that bring the error down to ``wanted``."""
    low, high = 1, 8
    while error_after(high) > wanted:
        low, high = high + 1, 2 * high
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if error_after(middle) <= wanted else (middle + 1, high)
    return high


def run_lsqr(operator, b, damping, iterations):
    return lsqr(operator, b, damping**0.5, atol=0, btol=0, conlim=0, iter_lim=iterations)[0]


class Race:
    """G at the damping that fits its noise, with the exact model and LSQR."""

    def __init__(self, folder, stations=2048):
        self.survey, self.path = survey, path = stored_G(folder, stations)
        w, d = survey.weights, survey.b / survey.sigma
        self.stored = dask.array.from_zarr(path)
        K = self.stored.compute(scheduler="threads") / (survey.sigma * w)
        values, vectors = np.linalg.eigh(K @ K.T)
        damping = ts.solve(np.diag(values**0.5), vectors.T @ d, sigma=1).damping
        self.exact = K.T @ (vectors @ (vectors.T @ d / (values + damping))) / w
        self.terms = {"sigma": survey.sigma, "weights": w, "damping": damping}
        diagonal = scipy.sparse.diags_array(values**0.5)

        def error_after(count):
            z = run_lsqr(diagonal, vectors.T @ d, damping, count)
            return distance(K.T @ (vectors @ (z / values**0.5)) / w, self.exact)

        # LSQR is told exactly when to stop. Its iterates are followed on the diagonal problem.
        self.counts = [fewest(error_after, wanted) for wanted in (1e-4, 0.02)]

    def peer(self, array, iterations):
        """Products are in the array's own single precision, so it is never copied."""
        sigma, w, damping = self.terms.values()
        operator = LinearOperator(
            array.shape,
            lambda z: np.asarray(array @ (z / w).astype("float32")) / sigma,
            lambda y: np.asarray(y.astype("float32") @ array) / (sigma * w),
            dtype=float,
        )
        return run_lsqr(operator, self.survey.b / sigma, damping, iterations) / w

    def describe(self, seconds, x, cpu):
        return f"{seconds:.1f} s ({cpu:.1f} CPU s), error {distance(x, self.exact):.1e}"


def against_lsqr(folder):
    race, work = Race(folder), "stored G to a model within"
    A, describe = ts.open_matrix(race.path, grid=race.survey.A.grid), race.describe

    def ours(**options):
        M = ts.compress(A, fresh(folder / "M.zarr"), tol=0.01, weights=race.survey.weights)
        return ts.solve(M, race.survey.b, **race.terms, **options).x

    with workers(memory="4GB"):
        warm_up(folder)
        race.peer(race.stored, 1)
        # With 1 GB a worker, A cannot stay loaded: it is streamed in every pass, as for the peer.
        runs = (
            clocked(lambda: ours(refine=A, rtol=1e-4, memory="1GB")),
            clocked(lambda: ours(rtol=0.1)),
        )
        for run, count, wanted, target in zip(
            runs, race.counts, ("1e-4", "2 %"), (10, 30), strict=True
        ):
            other = clocked(lambda count=count: race.peer(race.stored, count))
            beside = f"LSQR over a Dask array, {count} iterations, {describe(*other)}"
            yield at_least(f"{work} {wanted}", describe(*run), beside, other[0] / run[0], target)
        run, other = runs[0], clocked(lambda: race.peer(race.stored.persist(), race.counts[0]))
        result = f"{other[0] / run[0]:.2f}× the speed, {run[2] / other[2]:.2f}× the CPU time"
        beside = f"LSQR over a persisted Dask array, {describe(*other)}"
        yield Line(f"{work} 1e-4", describe(*run), beside, result)


def in_memory(folder):
    race = Race(folder)
    array, b = race.stored.compute(scheduler="threads"), race.survey.b
    # Single precision takes a few more iterations. Only the run that gets there is counted.
    for count in np.ceil(race.counts[0] * 1.07 ** np.arange(12)).astype(int):
        other = clocked(lambda count=count: race.peer(array, count))
        if distance(other[1], race.exact) <= 1e-4:
            break
    ts.solve(array[:8], b[:8], **race.terms)
    options = {"store": fresh(folder / "work"), "grid": race.survey.A.grid, **race.terms}
    run = clocked(lambda: ts.solve(array, b, **options).x)
    beside = f"LSQR, {count} iterations, {race.describe(*other)}"
    work = "G in memory to a model within 1e-4, the one call"
    yield at_least(work, race.describe(*run), beside, other[0] / run[0], 1)
    yield small_and_dense(folder)
    if public_data().is_dir():
        yield australia(public_data() / "sw_australia_5s", folder / "work")


def small_and_dense(folder):
    """Where the plan's own cost would show."""
    survey = ts.problems.gravity_survey(300, shape=(12, 24, 40))
    G = survey.A._blocks[0].source.read(0, 300).values.astype(float)
    w, d = survey.weights, survey.b / survey.sigma
    terms = {"sigma": survey.sigma, "weights": w, "store": folder / "work"}
    damping = ts.solve(G, survey.b, **terms).damping
    ours, r = timed(lambda: ts.solve(G, survey.b, damping=damping, **terms), 5)
    K = G / (survey.sigma * w)
    exact = K.T @ np.linalg.solve(K @ K.T + damping * np.eye(len(K)), d) / w
    count = fewest(lambda k: distance(run_lsqr(K, d, damping, k) / w, exact), 1e-4)
    peer, z = timed(lambda: run_lsqr(K, d, damping, count), 5)
    work = "gravity, 300 × 11,520, in memory, the one call"
    return beside_lsqr(work, (ours, r.x), (peer, z / w), exact)


def beside_lsqr(work, ours, peer, exact):
    own, other = (f"{seconds:.2f} s, error {distance(x, exact):.0e}" for seconds, x in (ours, peer))
    return at_least(work, own, f"LSQR {other}", peer[0] / ours[0], 1, "the speed")


def australia(folder, store):
    G, R = (scipy.sparse.load_npz(folder / f"{name}.npz") for name in ("jacobian", "roughness"))
    d = np.load(folder / "data.npz")["slowness"]
    d, smoothing = d - d.mean(), 0.015**2
    exact = spsolve((G.T @ G + smoothing * R.T @ R).tocsc(), G.T @ d)
    ours, r = timed(
        lambda: ts.solve(G, d, damping=0, smoothing=smoothing, roughness=R, store=store), 5
    )
    stacked, data = (
        scipy.sparse.vstack([G, smoothing**0.5 * R], format="csr"),
        np.append(d, np.zeros(R.shape[0])),
    )
    count = fewest(lambda k: distance(run_lsqr(stacked, data, 0, k), exact), distance(r.x, exact))
    peer, x = timed(lambda: run_lsqr(stacked, data, 0, count), 5)
    work = "Australian tomography (Magrini et al., 2023), in memory, the one call"
    return beside_lsqr(work, (ours, r.x), (peer, x), exact)
