"""Stations anywhere by FFT: beside one pass over the rows, and on a real airborne survey."""

import re
import shutil
from pathlib import Path

import numpy as np
from dask.utils import parse_bytes

import terasolve as ts
from benchmarks.harness import DOCS, Line, at_most, fresh, gb, peak_memory, timed
from benchmarks.real_surveys import held_out
from benchmarks.surveys import FIELD
from benchmarks.workloads import public_data

JOBS = Path(__file__).with_name("jobs") / "airborne"
STATIONS, PRODUCTS = 12_000, 50


def draped(count, cells):
    """Stations 40 m over hills of ± 90 m, and cells of 25 × 50 × 50 m under them."""

    def hills(east, north):
        return 90 * np.sin(east / 700) * np.cos(north / 500)

    east, north = np.random.default_rng(0).uniform(0, 50 * cells, (2, count))
    stations = np.column_stack([east, north, hills(east, north) + 40])
    return stations, ts.problems.survey_grid(stations, cell=[25, 50, 50], depth=925, height=40)


def against_rows(folder):
    yield from within_memory()  # First, while the process holds nothing else.
    for name, field in [("gravity", {}), ("magnetic", FIELD)]:

        def by_fft(stations, grid, name=name, field=field):
            A = getattr(ts.problems, name)(stations, grid, fft=True, **field)
            for _ in range(PRODUCTS // 2):
                A.H @ (y := A @ np.ones(grid.columns))
            return A.error, y

        def by_rows(stations, grid, name=name, field=field):
            return getattr(ts.problems, name)(stations, grid, **field) @ np.ones(grid.columns)

        by_fft(*draped(50, 10)), by_rows(*draped(50, 10))
        stations, grid = survey = draped(STATIONS, 140)
        ours, (error, found) = timed(lambda survey=survey: by_fft(*survey))
        peer, exact = timed(lambda survey=survey: by_rows(*survey))
        apart = np.linalg.norm(found - exact) / np.linalg.norm(exact)
        yield at_most(
            f"{name}, {len(stations):,} × {grid.columns:,}: set-up and {PRODUCTS} products",
            f"{ours:.1f} s; `error` {error:.1e}; a product {apart:.0e} from the rows'",
            f"one pass over the rows {peer:.0f} s",
            ours / peer,
            1,
            "the time",
        )


def within_memory():
    """A budget that is too small is refused, and the one that the refusal advises must hold."""
    stations, _ = draped(60_000, 240)
    east, north, upward = stations.T
    mGal = 5 * np.exp(-((east - 6000) ** 2 + (north - 6000) ** 2) / 1500**2)
    mGal += np.random.default_rng(1).normal(0, 0.02, mGal.size)
    places = {"easting": east, "northing": north, "upward": upward, "height": 40}
    survey, advised = ts.surveys.Survey("gravity", mGal, **places, sigma=0.02), "800MB"
    with peak_memory() as peak:
        try:
            survey.solve(memory=advised)
        except ts.TerasolveError as refusal:
            advised = re.search(r"Raise memory to '(.*?)'", str(refusal))[1]
            survey.solve(memory=advised)
    yield Line(
        f"gravity, {mGal.size:,} × {survey.grid.columns:,}: peak memory under the advised budget",
        "",
        "",
        gb(peak.total),
        f"≤ {advised}",
        peak.total <= parse_bytes(advised),
    )


def lightning_creek(folder):
    job = prepared(folder, "lightning_creek")
    file = job.with_name("osborne-magnetic.csv.xz")
    names = "flight_line,longitude,latitude,height_orthometric_m,total_field_anomaly_nt"
    table = np.loadtxt(file, delimiter=",", skiprows=1)
    east, north = table[:, 1], table[:, 2]
    inside = (east >= 140.70) & (east <= 140.82) & (north >= -21.87) & (north <= -21.75)
    np.savetxt(
        job.with_name("lightning-creek.csv"), table[inside], "%.10g", ",", header=names, comments=""
    )
    run, lines = measured(job, minutes=5)
    shutil.copy(Path(run.folder, "figures", "model.png"), DOCS / "lightning-creek.png")
    yield from lines


def osborne(folder):
    yield from measured(prepared(folder, "osborne"), minutes=30, memory=8e9)[1]


def prepared(folder, name):
    place = shutil.copytree(public_data() / "osborne_magnetic", fresh(folder / name))
    return Path(shutil.copy(JOBS / f"{name}.toml", place))


def measured(job, minutes, memory=None):
    """The whole job: from reading the table to the report, with its second solve."""
    with peak_memory() as peak:
        seconds, run = timed(lambda: ts.run(job))
    record, solve = run.record, run.record["stages"]["solve"]
    shape = record["matrix"]["shape"].rpartition(" ")[0].replace(" x ", " × ")
    dense = 4 * np.prod([float(size.replace(",", "")) for size in shape.split(" × ")])
    title, again = record["options"]["report"]["title"], record["stages"]["holdout"]["seconds"]
    lines = [
        Line(
            f"{title}, {shape}, bounded",
            f"solve {solve['seconds']:.0f} s, held out {again:.0f} s; χ² {solve['chi2']:.2f}, "
            f"row error {record['matrix']['row error']}, model error {solve['model_error']:.0e}",
            f"{dense / 1e12:.2f} TB dense",
            f"{seconds / 60:.1f} min in all",
            f"≤ {minutes} min",
            run.converged and seconds <= 60 * minutes,
        ),
        Line("its held-out readings", *held_out(record, "nT")),
    ]
    if memory:
        target = f"≤ {memory / 1e9:g} GB"
        lines.append(Line("its peak memory", "", "", gb(peak.total), target, peak.total <= memory))
    return run, lines
