"""Real surveys, judged by the stations that the inversion did not see."""

import shutil
import tomllib
from pathlib import Path

import numpy as np

import terasolve as ts
from benchmarks.harness import DOCS, Line, timed
from benchmarks.workloads import survey_jobs
from terasolve.job.inputs import read_inputs
from terasolve.job.loading import load_job


def real_surveys(folder):
    for path in survey_jobs(folder):
        yield held_out(path)
        if path.stem.startswith("laguna"):
            run = ts.run(path)
            shutil.copy(Path(run.folder, "figures", "model.png"), DOCS / "laguna.png")
            yield Line("the same, from all stations", "", "", published_body(path.parent, run))


def held_out(path):
    """Run the job on nine tenths of its stations, and predict the data at the others."""
    job, whole = tomllib.loads(path.read_text()), read_inputs(load_job(path, None))
    stations, b, sigma = whole.survey.stations, whole.b, whole.sigma
    unseen = np.random.default_rng(0).permutation(b.size) < round(b.size / 10)
    if job["data"].get("offset") == "mean":
        b = b - b[~unseen].mean()
    table = path.with_name("seen.npy")
    np.save(table, np.column_stack([stations, b, sigma])[~unseen])
    survey = job["survey"]
    survey.pop("downward", None)
    survey |= {key: f"{table}:{n}" for n, key in enumerate(["easting", "northing", "upward"])}
    if "grid" in survey:
        survey["grid"] = str(path.with_name(survey["grid"]))
    job |= {"data": {"b": f"{table}:3", "sigma": f"{table}:4"}, "output": str(path.parent / "seen")}

    seconds, run = timed(lambda: ts.run(job))
    A, solve = read_inputs(load_job(job, None)).A, run.record["stages"]["solve"]
    misses = ts.problems.gravity(stations[unseen], A.grid) @ run.x - b[unseen]
    return Line(
        f"{job['report']['title']}, {A.shape[0]:,} × {A.shape[1]:,}",
        f"{seconds:.0f} s, {solve['iterations']} reweightings, χ² {solve['chi2']:.2f}"
        + ("" if run.converged else ", not converged"),
        f"the data's standard deviation {b.std():.2f} mGal",
        f"at {unseen.sum()} unseen stations: χ² {np.mean((misses / sigma[unseen]) ** 2):.1f}, "
        f"{np.sqrt(np.mean(misses**2)):.2f} mGal RMS",
    )


def published_body(place, run):
    """The cells under −300 kg/m³, here and in the model of Miller et al. (2017)."""
    mesh = ts.read_grid(place / "craig_chile.msh")
    stations = np.loadtxt(place / "LdM_grav_obs.grv", skiprows=1)[:, :3]
    ours = ts.problems.below(mesh, stations).to_cells(run.x) < -300
    theirs = mesh.to_cells(np.loadtxt(place / "Lpout.mod")) < -0.3
    volumes = np.abs(np.einsum("k,j,i->kji", *map(np.diff, mesh.edges))) / 1e9
    places = np.stack(np.meshgrid(*mesh.centers, indexing="ij"), axis=-1)
    centres = [np.average(places[body], axis=0, weights=volumes[body]) for body in (ours, theirs)]
    apart = np.linalg.norm(centres[0] - centres[1])
    return (
        f"under −300 kg/m³: {volumes[ours].sum():.0f} km³ against the published "
        f"{volumes[theirs].sum():.0f}, centres {apart:.0f} m apart"
    )
