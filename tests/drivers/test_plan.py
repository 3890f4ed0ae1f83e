"""The one call. A small ``memory`` makes a small matrix too large to hold."""

import logging
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from oracles import WideTikhonov, counted, distance, random
from oracles import dense as rows_of
from scipy.sparse.linalg import aslinearoperator

import terasolve as ts
from terasolve.drivers import sweep
from terasolve.drivers.planning import prediction, storage

TIGHT = {"store": "work", "memory": "12MB"}


@pytest.fixture(scope="module")
def survey():
    survey = ts.problems.gravity_survey(400, shape=(8, 16, 24))
    return survey, rows_of(survey.A).astype(float)


@pytest.fixture
def case(survey):
    """The matrix, the count of its rows read, its entries, the data, and the terms."""
    survey, dense = survey
    A, rows = counted(dense, survey.A.grid, version="1")
    return A, rows, dense, survey.b, {"sigma": survey.sigma, "weights": survey.weights}


def tikhonov(dense, b, damping, sigma, weights):
    return WideTikhonov(dense, b, sigma, weights).model(damping)


def beside_the_sample(rows):
    return rows.passes - 128 / rows.m


@pytest.mark.parametrize(("rtol", "passes"), [(1e-2, 1), (None, 2), (1e-5, 3)])
def test_the_model_is_the_full_matrix_s_in_few_passes(case, rtol, passes):
    A, rows, dense, b, terms = case
    r = ts.solve(A, b, rtol=rtol, **terms, **TIGHT)
    error = distance(r.x, tikhonov(dense, b, r.damping, **terms))
    assert r.converged
    assert error / 2 < r.model_error <= r.plan.rtol == (rtol or 1e-4)
    assert error <= r.plan.rtol
    assert max(r.passes, 1 + r.plan.refinements) <= passes
    assert beside_the_sample(rows) < r.passes + 0.7  # Compression has a sample too.
    assert r.chi2_from == ("matrix" if passes > 1 else "compressed matrix")


def test_later_calls_read_only_new_rows_and_leave_other_files(case):
    A, rows, dense, b, terms = case
    Path("work").mkdir()
    Path("work/notes.txt").write_text("mine")
    some = ts.from_rows(
        rows, shape=(320, A.shape[1]), dtype=float, grid=A.grid, version="1", block_rows=40
    )
    more = ts.from_rows(rows, shape=A.shape, dtype=float, grid=A.grid, version="1", block_rows=40)
    first = ts.solve(some, b[:320], rtol=0.01, **terms, **TIGHT)
    rows.reset()
    again = ts.solve(some, 1.1 * b[:320], rtol=0.03, **terms, **TIGHT)
    assert (rows.passes, again.passes, again.plan.tol) == (0, 0, first.plan.tol)
    grown = ts.solve(more, b, rtol=0.03, **terms, **TIGHT)
    assert rows.passes == 80 / 400
    assert distance(grown.x, tikhonov(dense, b, grown.damping, **terms)) < 0.03
    assert sorted(path.name for path in Path("work").iterdir()) == ["M.zarr", "notes.txt"]
    with pytest.raises(ts.TerasolveError, match="plain folder"):
        ts.solve(A, b, **terms, **TIGHT | {"store": "work/M.zarr"})


def test_light_damping_gets_a_finer_tol_and_a_dry_run_writes_nothing(case):
    A, _, _, b, terms = case
    usual, light, absurd = (
        ts.solve(A, b, rtol=0.01, damping=damping, dry_run=True, **terms, **TIGHT)
        for damping in (None, 0.003, 1e-12)
    )
    assert light.plan.tol < usual.plan.tol or light.passes > usual.passes
    assert (usual.passes, absurd.plan.tol) == (1, None)
    assert f"tol {usual.plan.tol:g}" in repr(usual)
    assert not Path("work").exists()


def test_a_wrong_prediction_is_caught(case, monkeypatch):
    A, _, dense, b, terms = case
    monkeypatch.setattr(prediction, "_GAIN_AT_DISCREPANCY", 0.01)
    monkeypatch.setattr(prediction, "_OF_THE_NOISE", np.inf)
    r = ts.solve(A, b, rtol=1e-3, **terms, **TIGHT)
    assert (r.plan.refinements, r.converged, r.chi2_from) == (0, True, "matrix")
    assert distance(r.x, tikhonov(dense, b, r.damping, **terms)) < 1e-3
    shutil.rmtree("work")
    focused = ts.solve(A, b, norm=1, rtol=0.01, **terms, **TIGHT)
    assert (focused.passes, focused.converged) == (2, True)
    assert "left a model error" in focused.plan.choices["tol"]


@pytest.mark.parametrize(
    ("make", "memory", "why"),
    [
        (lambda rng: rng.standard_normal((40, 90)), None, "fit in memory"),
        (lambda rng: scipy.sparse.random(40, 9000, 1e-3, rng=rng), None, "thin"),
        (lambda rng: aslinearoperator(rng.standard_normal((40, 90))), None, "of its own"),
    ],
)
def test_what_gains_nothing_is_not_compressed(rng, make, memory, why):
    A = make(rng)
    b = rng.standard_normal(A.shape[0])
    r = ts.solve(A, b, damping=300, store="work", memory=memory)
    assert why in r.plan.choices["compress"]
    assert distance(r.x, ts.solve(A, b, damping=300).x) < 1e-4
    assert (r.converged, r.model_error, Path("work").exists()) == (True, 0, False)


def test_in_memory_it_is_compressed_only_for_a_long_solve(case, monkeypatch):
    _, _, dense, b, terms = case
    terms |= {"method": "iterative"}
    monkeypatch.setattr(storage, "SMALL_BYTES", 0)
    short, long = (
        ts.solve(dense, b, damping=d, grid=(8, 16, 24), store="work", dry_run=True, **terms).plan
        for d in (None, 0.1)
    )
    assert (short.tol, bool(long.tol)) == (None, True)


def test_an_approximate_matrix_is_judged_against_the_full_one(case):
    A, _, dense, b, terms = case
    M = ts.compress(A, "M.zarr", weights=terms["weights"])
    with pytest.warns(ts.TerasolveWarning, match="against rtol=0.0001"):
        assert not ts.solve(M, b, store="work", **terms).converged
    for r in (
        ts.solve(M, b, store="work", refine=dense, **terms),
        ts.solve(dense, b, store="work", rank=300, **terms),
        ts.solve(dense, b, store="work", method="subspace", **terms),
    ):
        assert r.converged
        assert distance(r.x, tikhonov(dense, b, r.damping, **terms)) < 1e-4
    assert (r.plan.rank, Path("work").exists()) == (400, False)


def test_other_options_are_honoured(case, client):
    A, _, dense, b, terms = case
    terms |= {"damping": 2.0, "prior": 5.0, "smoothing": 1e-4}
    both = np.column_stack([b, b[::-1] / 50])
    r = ts.solve(A, both, checkpoint="state", **terms, **TIGHT | {"memory": "8MB"})
    assert r.converged
    assert r.plan.tol
    exact = ts.solve(dense, both, grid=A.grid, **terms).x
    assert max(map(distance, r.x.T - 5, exact.T - 5)) < 1e-4


@pytest.mark.parametrize("more", [{"bounds": (0, None)}, {"misfit": "huber"}, {"outliers": 3}])
@pytest.mark.filterwarnings("ignore:The outliers had not settled")
def test_other_objectives(case, more):
    A, _, dense, b, terms = case
    b = b + 9 * terms["sigma"] * (np.arange(400) == 7)
    r = ts.solve(A, b, damping=2, **more, **terms, **TIGHT)
    exact = ts.solve(dense, b, damping=2, **more, **terms)
    assert r.converged
    assert r.plan.tol
    assert distance(r.x, exact.x) < r.plan.rtol * (10 if "misfit" in more else 1)
    np.testing.assert_array_equal(r.outliers, exact.outliers)


def test_complex_rows_into_a_bucket(case, rng, s3):
    A, _, dense, b, terms = case
    phases = np.exp(1j * random(rng, (400, 1)))
    rotated, (url, keys) = counted(dense * phases, A.grid)[0], s3
    where = {"store": f"{url}/work", "storage_options": keys, "memory": "20MB"}
    r = ts.solve(rotated, b * phases[:, 0], **terms, **where)
    assert distance(r.x, tikhonov(dense, b, r.damping, **terms)) < 1e-4
    assert ts.open_matrix(r.plan.compressed, storage_options=keys).error <= r.plan.tol


def test_the_plan_is_printed_unless_the_logger_is_quiet(capsys, caplog):
    with caplog.at_level(logging.NOTSET, "terasolve"):
        ts.solve(np.eye(2), [1, 2], damping=1, store="work")
        assert "plan, compress: no, since its 32 B fit" in capsys.readouterr().err
    with caplog.at_level(logging.WARNING, "terasolve"):
        ts.solve(np.eye(2), [1, 2], damping=1, store="work")
        assert not capsys.readouterr().err


def test_a_job_and_a_command_plan_too(case, capsys):
    from terasolve.cli import app

    _, _, dense, b, terms = case
    for name, values in {"G": dense, "b": b, "w": terms["weights"]}.items():
        np.save(name, values)
    exact, sigma = tikhonov(dense, b, 2.0, **terms), float(terms["sigma"])
    job = {"format_version": 1, "output": "out", "solve": {"damping": 2}}
    job |= {"matrix": {"source": "G.npy", "grid": [8, 16, 24]}, "model": {"weights": "w.npy"}}
    job |= {"data": {"b": "b.npy", "sigma": sigma}, "cluster": {"memory": "12MB"}}
    assert ts.run(job, dry_run=True).plan.tol
    assert not Path("out").exists()
    done = ts.run(job)
    assert distance(done.x, exact) < 1e-6
    assert "out/M.zarr, since" in Path(done.folder, "report.html").read_text()
    flags = f"--grid 8,16,24 --weights w.npy --sigma {sigma} --damping 2 --memory 12MB"
    app(f"solve G.npy b.npy x.npy {flags} --store out".split(), standalone_mode=False)
    assert "as stored" in capsys.readouterr().out
    assert distance(np.load("x.npy"), exact) < 1e-4


@pytest.mark.parametrize("phase", [1, 1j])
def test_a_kept_basis_saves_passes_at_a_given_damping(case, monkeypatch, phase):
    _, _, dense, b, terms = case
    options = {"damping": 2, "rtol": 1e-4, "method": "iterative", **terms}
    kept = ts.solve(phase * dense, phase * b, **options)
    monkeypatch.setattr(sweep, "_LEAST_BYTES", np.inf)
    plain = ts.solve(phase * dense, phase * b, **options)
    assert kept.converged
    assert distance(kept.x, tikhonov(dense, b, 2, **terms)) < 1e-4
    assert kept.passes < 0.9 * plain.passes


@pytest.fixture
def blur(rng):
    """Data so precise that the error of rough rows would pass for noise."""
    t = np.linspace(0, 1, 2048)
    G = np.exp(-((np.linspace(0, 1, 500)[:, None] - t) ** 2) / 0.03**2)
    exact = G @ (np.sin(7 * t) + (t > 0.5))
    sigma = 1e-3 * np.abs(exact).max()
    return G, exact + sigma * rng.standard_normal(500), sigma


def test_precise_data_get_rows_fine_enough_to_choose_the_damping(blur):
    G, b, sigma = blur
    plain = ts.solve(G, b, sigma=sigma)
    r = ts.solve(counted(G)[0], b, sigma=sigma, rtol=0.01, **TIGHT)
    assert r.converged
    assert r.plan.tol <= 1e-3
    assert distance(r.x, plain.x) < 0.01


def test_rows_too_rough_to_choose_the_damping_are_named(blur):
    G, b, sigma = blur
    M = ts.compress(G, "M.zarr", tol=0.02, wavelet="cdf97")
    with pytest.warns(ts.TerasolveWarning, match="too rough to find the noise level"):
        assert not ts.solve(M, b, sigma=sigma, refine=G, rtol=0.01).converged
