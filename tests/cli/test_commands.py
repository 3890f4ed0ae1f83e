import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from oracles import distance, tikhonov

import terasolve as ts


@pytest.fixture
def files(small):
    np.save("G.npy", small.dense)
    np.savez("data.npz", b=small.b, sigma=np.full(150, small.sigma))
    np.save("w.npy", small.weights)


@pytest.mark.usefixtures("files")
def test_whole_job(run, small, cluster):
    assert "150 x 1,920 float32" in run("convert G.npy A.zarr --grid 8,12,20")
    run(f"compress A.zarr M.zarr --tol 0.001 --weights w.npy --client {cluster.scheduler_address}")
    assert re.search(r"grid +8 x 12 x 20.*row error +0.000", run("info M.zarr"), re.DOTALL)
    assert re.search(r"rank +12", run("svd M.zarr S.zarr --rank 12"))
    run(
        "solve M.zarr data.npz:b x.npy --sigma data.npz:sigma --weights w.npy --damping 10"
        " --smoothing 0.1 --roughness laplacian"
    )
    L = ts.roughness((8, 12, 20), "laplacian")
    exact = tikhonov(small.dense, small.b, 10, small.sigma, small.weights, 0, 0.1, L)
    assert distance(np.load("x.npy"), exact) < 0.01


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compress G.npy M.zarr --grid 8,12", "96 cells"),
        ("compress G.npy M.zarr --grid 8,a", "--grid takes"),
        ("compress G.npy M.zarr --active w.npy", "add grid (--grid)"),
        ("info G.npy --storage-options hush", "JSON object"),
        ("solve G.npy data.npz x.npy --damping 1", "b (150,), sigma (150,)"),
        ("solve G.npy data.npz:b w.npy --damping 1", "--overwrite"),
        ("demo .", "holds other files"),
    ],
)
def test_refusals(run, line, message):
    assert message in run(line, code=2)


@pytest.mark.usefixtures("files")
def test_no_convergence_has_its_own_exit_code(run):
    printed = run("solve G.npy data.npz:b x.npy --damping 1e-9 --max-iterations 2", code=3)
    assert "Warning: The solve did not converge" in printed


@pytest.mark.usefixtures("files")
def test_trusted_answer_and_its_appraisal(run, small):
    run("compress G.npy M.zarr --grid 8,12,20 --weights w.npy")
    run("svd M.zarr S.zarr --tol 0.2")
    terms = "--sigma data.npz:sigma --weights w.npy"
    printed = run(
        f"solve M.zarr data.npz:b x.npy {terms} --preconditioner S.zarr --refine G.npy"
        " --figures figures"
    )
    damping = float(re.search(r"damping +(\S+) \(discrepancy", printed)[1])
    assert (
        distance(
            np.load("x.npy"), tikhonov(small.dense, small.b, damping, small.sigma, small.weights)
        )
        < 1e-4
    )
    assert len(list(Path("figures").glob("*.png"))) == 5
    assert "truncation  30" in run(
        f"solve M.zarr data.npz:b t.npy {terms} --factors S.zarr --truncation 30"
    ).replace("   ", "  ")
    assert (
        len(
            run(
                f"scan M.zarr data.npz:b {terms} --factors S.zarr --damping 1,10 --smoothing 0,1"
            ).splitlines()
        )
        == 6
    )
    for test in (
        "checkerboard --size 4",
        "spike --cell 1,5,5",
        "resolution --rank 50",
        "posterior-std --samples 4",
    ):
        run(f"appraise {test} M.zarr out.png --overwrite --damping {damping} {terms}")
    run("appraise coverage G.npy coverage.npy")
    assert distance(np.load("coverage.npy"), np.linalg.norm(small.dense, axis=0)) < 1e-5
    assert "needs --damping" in run("appraise spike M.zarr spike.npy --cell 3", code=2)


@pytest.mark.usefixtures("files")
def test_focusing_within_bounds_and_its_dry_run(run):
    line = "solve G.npy data.npz:b x.npy --sigma data.npz:sigma --weights w.npy"
    line += " --norm 1 --bounds -300,"
    assert "expected time" in run(f"{line} --dry-run")
    assert not Path("x.npy").exists()
    run(line)
    assert np.load("x.npy").min() == -300


def test_errors_have_no_traceback():
    done = subprocess.run(
        [sys.executable, "-m", "terasolve", "info", "absent"], capture_output=True, text=True
    )
    assert done.returncode == 2
    assert done.stderr.startswith("Error: There is no matrix")


def test_demo(run):
    printed = run("demo out")
    assert float(re.search(r"chi2 +(\S+)", printed)[1]) == pytest.approx(1, abs=0.1)
    assert np.corrcoef(np.load("out/x.npy"), np.load("out/true.npy"))[0, 1] > 0.5
    assert Path("out/model.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("files")
def test_cross_approximation_kronecker_sums_and_a_covariance(run, small):
    assert re.search(r"passes +1\n", run("svd G.npy S.zarr --method cross --tol 0.1"))
    assert "3 in each of 8 part" in run("kronecker G.npy K.zarr --block 10,20 --parts 8 --rank 3")
    scipy.sparse.save_npz("Q.npz", scipy.sparse.diags_array(small.weights**-2.0).tocsr())
    run("solve G.npy data.npz:b x.npy --sigma data.npz:sigma --covariance Q.npz")
    assert (
        distance(np.load("x.npy"), tikhonov(small.dense, small.b, 1, small.sigma, small.weights))
        < 1e-5
    )
