"""A nightly job starts from its last model where that cannot change the answer."""

from pathlib import Path

import numpy as np
import pytest
from oracles import distance

import terasolve as ts
from terasolve.job import stages

CELLS = np.linspace(0, 1, 300)
ROWS = 1e-3 / ((CELLS - np.random.default_rng(0).random((205, 1))) ** 2 + 1e-4)
DATA = ROWS @ np.sin(9 * CELLS) + 0.01 * np.random.default_rng(1).standard_normal(205)


@pytest.fixture(autouse=True)
def starts(monkeypatch):
    """The x0 of each main solve. The figures are not drawn, since they take most of the time."""
    found, solve = [], stages.solve

    def watched(*arguments, **options):
        found.append(options.get("x0"))
        return solve(*arguments, **options)

    monkeypatch.setattr(stages, "solve", watched)
    monkeypatch.setattr(stages.page, "figures", lambda *_, **__: {})
    return found


def night(rows, *, output="out", matrix=ROWS, grid=(300,), checkerboard=False, **solve):
    np.save("G.npy", matrix[:rows])
    np.save("b.npy", DATA[:rows])
    job = {"format_version": 1, "output": output, "matrix": {"source": "G.npy", "grid": list(grid)}}
    job |= {"data": {"b": "b.npy", "sigma": 0.01}, "report": {"checkerboard": checkerboard}}
    keys = {"damping": 3e4, "method": "iterative", "rtol": 1e-4} | solve
    return ts.run(job | {"solve": {name: v for name, v in keys.items() if v is not None}})


def stage(run):
    return run.record["stages"]["solve"]


def test_the_second_night_takes_fewer_passes_to_the_same_model():
    first, warm, cold = night(200), night(205), night(205, output="cold")
    assert [stage(run)["warm_start"] for run in (first, warm, cold)] == [False, True, False]
    K = ROWS / 0.01
    right = np.linalg.solve(K.T @ K + 3e4 * np.eye(300), K.T @ DATA / 0.01)
    assert max(distance(warm.x, right), distance(cold.x, right)) < 1e-4
    assert stage(warm)["passes"] < 0.8 * stage(cold)["passes"]


def test_a_last_model_outside_tonights_bounds_leads_to_the_same_model():
    keys = {"bounds": [-0.5, 0.5], "method": None, "damping": 3e6}
    assert night(200).x.max() > 0.9
    warm, cold = night(205, **keys), night(205, output="cold", **keys)
    assert stage(warm)["warm_start"]
    assert distance(warm.x, cold.x) < 2e-4


def test_a_smoothing_alone_starts_from_the_last_model():
    keys = {"damping": 0, "smoothing": 3e5}
    night(200, **keys)
    warm, cold = night(205, **keys), night(205, output="cold", **keys)
    assert stage(warm)["warm_start"]
    assert distance(warm.x, cold.x) < 2e-4


def test_the_start_is_no_part_of_the_key():
    night(200)
    np.save("b.npy", DATA[:200] * 1.01)
    job = {"format_version": 1, "matrix": {"source": "G.npy", "grid": [300]}}
    job |= {"data": {"b": "b.npy"}, "solve": {"damping": 3}, "report": {"checkerboard": False}}
    warm, cold, again = (ts.run(job | {"output": output}) for output in ("out", "cold", "out"))
    assert [stage(run)["warm_start"] for run in (warm, cold, again)] == [True, False, False]
    assert warm.record["key"] == cold.record["key"]
    assert again.record["same_as"] == warm.record["run"]


@pytest.mark.parametrize("fault", ["changed", "missing", "another space", "complex"])
def test_a_last_model_that_does_not_fit_is_not_used(fault, starts):
    model = Path(night(200, matrix=ROWS * (1j if fault == "complex" else 1)).folder, "model.npy")
    if fault == "changed":
        np.save(model, np.ones(300))
    if fault == "missing":
        model.unlink()
    run = night(205, grid=(15, 20) if fault == "another space" else (300,))
    assert run.converged
    assert (starts[1], stage(run)["warm_start"]) == (None, False)


@pytest.mark.filterwarnings("ignore:The solve did not converge", "ignore:Focusing")
@pytest.mark.parametrize(
    "keys",
    [
        {"norm": 1, "damping": None, "rtol": None},
        {"norm": 0.5, "max_iterations": 3},
        {"damping": 0},
        {"damping": 0, "penalties": [{"operator": "D.npy", "weight": 100.0}]},
        {"damping": 0, "smoothing": 10.0, "roughness": "D.npy"},
    ],
    ids=["focusing", "not convex", "many minima", "a partial penalty", "a partial roughness"],
)
def test_it_is_not_used_where_it_could_change_the_answer(keys, starts):
    np.save("D.npy", np.diff(np.eye(300), axis=0)[:150])
    night(20)
    assert not stage(night(21, method=None, **keys))["warm_start"]
    assert starts[1] is None


def test_a_method_that_takes_no_start_gives_no_warning():
    night(200)
    assert night(205, method=None, damping=None, rtol=None, truncation=5, rank=205).converged


def test_the_users_own_start_is_kept_and_stays_out_of_the_checkerboard(starts, monkeypatch):
    night(200)
    tests, checkerboard = [], stages.checkerboard

    def watched(*arguments, **options):
        tests.append(options.get("x0"))
        return checkerboard(*arguments, **options)

    monkeypatch.setattr(stages, "checkerboard", watched)
    np.save("x0.npy", CELLS)
    assert not stage(night(205, x0="x0.npy", checkerboard=True))["warm_start"]
    np.testing.assert_array_equal(starts[1], CELLS)
    assert tests == [None]
