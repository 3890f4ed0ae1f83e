"""From stations to sharp models: beside SimPEG, and beside Hogue (2020)."""

import contextlib
import io
import multiprocessing
import tempfile
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import terasolve as ts
from benchmarks.harness import (
    Line,
    at_least,
    at_most,
    distance,
    gb,
    need_disk,
    peak_memory,
    timed,
)
from benchmarks.workloads import stations_of

FIELD = {"intensity": 50_000.0, "inclination": 50.0, "declination": 10.0}
BOUNDS = (-400.0, 500.0)


def simulation(field, stations, grid, **storage):
    """SimPEG's, with Choclo, in float32. Its cells rise where ours fall."""
    import discretize
    from simpeg import maps
    from simpeg.potential_fields import gravity, magnetics

    edges = [np.sort(along) for along in grid.edges[::-1]]
    mesh = discretize.TensorMesh([np.diff(e) for e in edges], origin=[e[0] for e in edges])
    identity = maps.IdentityMap(nP=mesh.n_cells)
    if field == "gravity":
        survey = gravity.Survey(gravity.SourceField([gravity.Point(stations, components="gz")]))
        return gravity.Simulation3DIntegral(
            mesh, survey=survey, rhoMap=identity, engine="choclo", **storage
        )
    source = magnetics.UniformBackgroundField([magnetics.Point(stations)], *FIELD.values())
    return magnetics.Simulation3DIntegral(
        mesh, survey=magnetics.Survey(source), chiMap=identity, engine="choclo", **storage
    )


def kernels(folder):
    survey = ts.problems.gravity_survey(512)
    stations, grid = stations_of(survey), survey.A.grid
    for field, A in [
        ("gravity", survey.A),
        ("magnetic", ts.problems.magnetic(stations, grid, **FIELD)),
    ]:
        ours = timed(lambda A=A: A @ survey.x.astype("float32"), 2)[0]
        peer = timed(lambda field=field: simulation(field, stations, grid).G, 2)[0]
        rates = (f"{np.prod(A.shape) / seconds / 1e6:.0f} M entries/s" for seconds in (ours, peer))
        yield at_least(f"{field} rows", next(rates), f"SimPEG {next(rates)}", peer / ours, 1)
    grid = ts.problems.gravity_survey(1, shape=(24, 180, 300)).A.grid
    tracemalloc.start()
    seconds, A = timed(lambda: ts.problems.gravity((*np.meshgrid(*grid.centers[:0:-1]), 0.0), grid))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    product = timed(lambda: A @ np.ones(grid.columns), 3)[0]
    yield Line(
        "FFT operator, 54,000 × 1,296,000",
        f"built in {seconds:.2f} s; a product {product:.3f} s",
        "521 GB dense",
        f"{peak / 1e6:.0f} MB allocated at most",
        "≤ 200 MB",
        peak <= 200e6,
    )
    yield from hogue()


def hogue():
    for field, top, published in [
        ("gravity", 1000, "0.56 after 7"),
        ("magnetic", 0.06, "0.63 after 5"),
    ]:
        p = ts.problems.gridded_survey(field)
        ways = {"": {}, ", UPRE": {"damping": "upre"}, ", RSVD": {"rank": 300}}
        if field == "magnetic":  # Hogue's RSVD needs a rank of 1,500 there.
            del ways[", RSVD"]
        for name, options in ways.items():
            terms = {
                "sigma": p.sigma,
                "weights": p.weights,
                "norm": 1,
                "bounds": (0, top),
                **options,
            }
            seconds, r = timed(
                lambda p=p, terms=terms: ts.solve(p.A, p.b, max_iterations=10, **terms)
            )
            yield Line(
                f"Hogue's {field} case{name}"
                + (f" at rank {options['rank']:,}" if "rank" in options else ""),
                f"error {distance(r.x, p.x):.2f}, χ² {r.chi2:.2f}, {seconds:.1f} s",
                f"his best: {published}",
                f"{r.iterations} reweightings",
                "≤ 10",
                r.converged,
            )


def with_simpeg(survey, folder, **storage):
    from simpeg import (
        data,
        data_misfit,
        directives,
        inverse_problem,
        inversion,
        optimization,
        regularization,
    )

    grid = survey.A.grid
    flipped = lambda values: values.reshape(grid.shape)[::-1].ravel()  # noqa: E731
    forward = simulation("gravity", stations_of(survey), grid, **storage)
    spread = np.full(survey.b.size, survey.sigma)
    misfit = data_misfit.L2DataMisfit(
        data.Data(forward.survey, -survey.b, standard_deviation=spread), forward
    )
    penalty = regularization.Sparse(
        forward.mesh, norms=[1, 2, 2, 2], alpha_x=0, alpha_y=0, alpha_z=0
    )
    penalty.set_weights(depth=flipped(survey.weights / survey.weights.max()) ** 2)
    search = optimization.ProjectedGNCG(
        maxIter=100,
        lower=BOUNDS[0] / 1000,
        upper=BOUNDS[1] / 1000,
        maxIterLS=20,
        cg_maxiter=10,
        cg_rtol=1e-3,
    )
    steps = [
        directives.UpdateIRLS(f_min_change=1e-4, max_irls_iterations=25, misfit_tolerance=1e-2),
        directives.BetaEstimate_ByEig(beta0_ratio=10, random_seed=0),
        directives.UpdatePreconditioner(),
    ]
    problem = inverse_problem.BaseInvProblem(misfit, penalty, search)
    with contextlib.redirect_stdout(io.StringIO()):
        return 1000 * flipped(
            inversion.BaseInversion(problem, steps).run(np.full(grid.columns, 1e-6))
        )


def with_simpeg_on_disk(survey, folder):
    with tempfile.TemporaryDirectory(dir=folder) as name:
        path = str(Path(name, "G.bin"))
        return with_simpeg(survey, folder, store_sensitivities="disk", sensitivity_path=path)


def with_terasolve(survey, folder):
    A = ts.problems.gravity(stations_of(survey), survey.A.grid, fft=True)
    terms = {"sigma": survey.sigma, "weights": survey.weights, "norm": 1, "bounds": BOUNDS}
    return ts.solve(A, survey.b, **terms).x


def measured(invert, folder, size):
    """In a process of its own, after a small run that compiles."""
    invert(ts.problems.gravity_survey(1100, shape=(8, 12, 20)), folder)
    survey = ts.problems.gravity_survey(size[0], shape=size[1])
    with peak_memory() as peak:
        seconds, x = timed(lambda: invert(survey, folder))
    chi2 = np.mean(((survey.A @ x - survey.b) / survey.sigma) ** 2)
    return seconds, peak, chi2, distance(x, survey.x)


def against_simpeg(folder, size=(4096, (32, 64, 64))):
    need_disk(folder, 4 * size[0] * np.prod(size[1]))
    runs = []
    for invert in (with_terasolve, with_simpeg, with_simpeg_on_disk):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            runs.append(process.submit(measured, invert, folder, size).result())
    (t1, m1, c1, e1), (t2, m2, c2, e2), (t3, m3, c3, _) = runs
    work, ours = f"focusing inversion, G, m = {size[0]:,}", f"{t1:.1f} s, χ² {c1:.2f}"
    yield at_least(work, ours, f"SimPEG {t2:.0f} s, χ² {c2:.2f}", t2 / t1, 20)
    sizes = m1.total, m2.total
    yield at_most("its peak memory", *map(gb, sizes), sizes[0] / sizes[1], 0.25, "the memory")
    yield at_most("its model error", f"{e1:.2f}", f"{e2:.2f}", e1 / e2, 1, "the error")
    yield Line(work, ours, f"SimPEG on disk {t3:.0f} s, χ² {c3:.2f}", f"{t3 / t1:.1f}× faster")
    yield Line(
        "its peak memory, without mapped files",
        gb(m1.unmapped),
        f"{gb(m3.unmapped)}; {gb(m3.total)} with them",
        f"{m1.unmapped / m3.unmapped:.2f}× the memory",
    )
