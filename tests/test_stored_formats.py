"""What each released format version wrote must keep opening. Never write these fixtures anew."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from oracles import distance

import terasolve as ts
from terasolve.store.manifest import FORMAT_VERSION

FIXTURES = Path(__file__).parent / "fixtures"
each_version = pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))


@each_version
@pytest.mark.parametrize(
    "name", ["dense", "sparse", "compressed", "complex", "factors", "kronecker"]
)
def test_stores_are_whole_and_give_their_products(version, name):
    folder = FIXTURES / f"format-{version}"
    assert ts.verify(folder / f"{name}.zarr") == []
    product = ts.open_matrix(folder / f"{name}.zarr") @ np.cos(np.arange(174))
    assert distance(product, np.load(folder / "products.npz")[name]) < 1e-12


@each_version
def test_job_files_run_into_their_output_folders(version):
    shutil.copytree(FIXTURES / f"format-{version}", "job")
    x = ts.run("job/job.toml").x
    misses = ts.open_matrix("job/dense.zarr") @ x - np.loadtxt("job/b.txt", skiprows=1)
    assert np.mean(misses**2) == pytest.approx(0.01**2, rel=0.01)
