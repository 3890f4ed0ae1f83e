"""Real surveys, judged by the stations that the inversion did not see."""

import shutil
from pathlib import Path

import numpy as np

import terasolve as ts
from benchmarks.harness import DOCS, Line, timed
from benchmarks.workloads import survey_jobs

#: Targets, for the job that makes the model.
SECONDS = {"clear_lake_gravity": 20}


def real_surveys(folder):
    for path in survey_jobs(folder):
        seconds, run = timed(lambda path=path: ts.run(path))
        stages, title = run.record["stages"], run.record["options"]["report"]["title"]
        solve, again = stages["solve"], stages["holdout"]["seconds"]
        shape = run.record["matrix"]["shape"].rpartition(" ")[0].replace(" x ", " × ")
        limit = SECONDS.get(path.stem)
        yield Line(
            f"{title}, {shape}",
            f"{solve['iterations']} reweightings, χ² {solve['chi2']:.2f}",
            f"the held-out solve takes {again:.0f} s more",
            f"{seconds - again:.0f} s",
            f"≤ {limit} s" if limit else "",
            run.converged and seconds - again <= limit if limit else None,
        )
        yield Line("its held-out readings", *held_out(run.record, "mGal"))
        if path.stem.startswith("laguna"):
            shutil.copy(Path(run.folder, "figures", "model.png"), DOCS / "laguna.png")
            yield Line("its body", "", "", published_body(path.parent, run))


def held_out(record, unit):
    """What a job's report says of the readings that its second solve did not see."""
    found = record["stages"]["holdout"]
    return (
        found["facts"]["held out"],
        f"the data's standard deviation {found['spread']:.3g} {unit}",
        f"{found['rms']:.3g} {unit} RMS, χ² {found['chi2']:.3g}",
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
