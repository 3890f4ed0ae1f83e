"""Rayleigh waves across Australia at 5 s, beside the map of Magrini et al. (2023)."""

import shutil
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import terasolve as ts
from benchmarks.harness import DOCS, Line, timed
from benchmarks.workloads import public_data


def australia(folder):
    data = np.load(public_data() / "sw_australia_5s" / "data.npz")
    table, names = folder / "paths.csv", ["latitude1", "longitude1", "latitude2", "longitude2"]
    columns = np.column_stack([data["station_coords"], 1e-3 / data["slowness"]])
    np.savetxt(table, columns, delimiter=",", header=",".join([*names, "v"]), comments="")
    job = {
        "format_version": 1,
        "output": str(folder / "australia"),
        "tomography": {"data": "velocities", "cell": 0.3} | {n: f"{table}:{n}" for n in names},
        "data": {"b": f"{table}:v"},
    }
    seconds, run = timed(lambda: ts.run(job))
    shutil.copy(Path(run.folder, "figures", "model.png"), DOCS / "australia.png")
    ours = np.loadtxt(Path(run.folder, "velocity.csv"), delimiter=",", skiprows=1)
    ours = ours[ours[:, 3] > 0]
    centres = data["mesh"].reshape(-1, 2, 2).mean(axis=2)[:, ::-1]
    theirs = 1e-3 / data["model"][KDTree(centres).query(ours[:, :2])[1]]
    yield Line(
        run.record["survey"]["paths"],
        f"{seconds:.0f} s for the whole job",
        "the published map",
        f"correlation {np.corrcoef(ours[:, 2], theirs)[0, 1]:.3f} in {len(ours):,} crossed cells",
    )
    found = run.record["stages"]["holdout"]
    yield Line(
        "its held-out paths",
        found["facts"]["held out"],
        f"the data's standard deviation {found['spread']:.3g} s/km",
        f"{found['rms']:.3g} s/km RMS",
    )
