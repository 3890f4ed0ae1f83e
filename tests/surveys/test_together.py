import numpy as np
import pytest

import terasolve as ts
from terasolve.spaces.cross_gradient import CrossGradient

FIELD = {"intensity": 50_000, "inclination": 60, "declination": 10}
POSITIVE = 2 * ({"bounds": (0, None)},)


def pair(seed, grid, **extra):
    """Two surveys of one block, and its density and susceptibility."""
    rng = np.random.default_rng(seed)
    up, north, east = np.ix_(*grid.centers)
    body = grid.to_columns((abs(up + 150) < 80) & (abs(north - 300) < 110) & (abs(east - 250) < 90))
    truths, surveys = (400.0 * body, 0.03 * body), []
    for field, physics, x in zip(("gravity", "magnetic"), ({}, FIELD), truths, strict=True):
        east, north = rng.uniform(0, 600, (2, 80))
        b = getattr(ts.problems, field)((east, north, 0 * east + 20), grid, **physics) @ x
        sigma = 0.02 * np.abs(b).max()
        given = {"easting": east, "northing": north, "upward": 20, "grid": grid, "sigma": sigma}
        surveys.append(ts.surveys.Survey(field, rng.normal(b, sigma), **given, **physics, **extra))
    return surveys, truths


def even(cells=12):
    return ts.Grid.from_edges(np.linspace(0, -350, 8), *2 * [np.linspace(0, 600, cells + 1)])


def gradients(grid, x):
    """Forward and backward, by NumPy, on even cells."""
    parts = []
    for axis, centers in enumerate(grid.centers):
        steps = np.diff(grid.to_cells(x), axis=axis) / (centers[1] - centers[0])
        places = np.arange(centers.size)
        parts.append([steps.take(places - back, axis, mode="clip") for back in (0, 1)])
    return np.stack(parts, axis=-1)


def integral(grid, a, b):
    """Of |∇a × ∇b|²."""
    return grid.volumes[0] / 2 * np.sum(np.cross(gradients(grid, a), gradients(grid, b)) ** 2)


def test_the_operator_is_the_cross_product():
    grid = even(5)
    a, b = np.random.default_rng(0).normal(size=(2, grid.columns))
    assert np.sum((CrossGradient(grid).beside(b) @ a) ** 2) == pytest.approx(integral(grid, a, b))


def test_it_is_exact_for_planes_on_uneven_masked_cells():
    active = np.ones((4, 4, 4), bool)
    active[:2, :2, :2] = False
    edges = [0, -1, -3, -7, -8], [0, 2, 3, 7, 9], [0, 5, 6, 8, 13]
    grid = ts.Grid.from_edges(*edges, active=active, order="UBC")
    places = np.column_stack([grid.to_columns(along) for along in np.ix_(*grid.centers)])
    u, v = np.array([[1.0, -2, 3], [4, 1, 0.5]])
    found = np.sum((CrossGradient(grid).beside(places @ v) @ (places @ u)) ** 2)
    assert found == pytest.approx(grid.volumes.sum() * np.sum(np.cross(u, v) ** 2))


@pytest.mark.parametrize("seed", range(2))
def test_both_models_come_closer_to_the_truth(seed):
    surveys, truths = pair(seed, even())
    r = ts.surveys.joint(*surveys, options=POSITIVE)
    assert r.converged
    assert r.after < r.before / 5
    for survey, together, apart, x in zip(surveys, r.together, r.apart, truths, strict=True):
        chi2 = np.mean(((survey.A @ together.x - survey.b) / survey.sigma) ** 2)
        assert chi2 == pytest.approx(1, abs=0.005)
        assert together.x.min() >= 0
        assert np.linalg.norm(together.x - x) < np.linalg.norm(apart.x - x)


def test_the_result_is_stationary_with_a_trend_and_a_prior():
    grid, priors = even(6), (20.0, 0.0)
    surveys, _ = pair(0, grid, trend=1)
    options = [{"prior": prior, "rtol": 1e-7} for prior in priors]
    r = ts.surveys.joint(*surveys, options=options, strength=2, change=1e-4, rounds=100)
    steep = [np.sum(gradients(grid, s.x) ** 2, axis=-1) for s in r.apart]
    most = grid.volumes[0] / 2 * np.sum(steep[0] * steep[1])
    for k, (survey, own, prior) in enumerate(zip(surveys, r.together, priors, strict=True)):
        x, held, w = own.x, r.together[1 - k].x, np.ravel(survey.weights)
        size = np.sum((w * (r.apart[k].x - prior)) ** 2)
        steps = x.std() * np.eye(x.size)
        rise = np.array([integral(grid, x + h, held) - integral(grid, x - h, held) for h in steps])
        slope = 2 * w**2 * (x - prior) / size + 2 * rise / (2 * x.std()) / most
        miss = (survey.A @ x + survey.nuisance @ own.nuisance - survey.b) / survey.sigma**2
        pull = 2 * (survey.A.T @ miss) / (own.damping * size)
        assert np.linalg.norm((slope + pull) / w) < 2e-3 * np.linalg.norm(slope / w)


def test_too_few_rounds_warn_once():
    with pytest.warns(ts.TerasolveWarning, match="did not settle") as caught:
        r = ts.surveys.joint(*pair(0, even(6))[0], rounds=1)
    assert (len(caught), r.rounds, r.converged) == (1, 1, False)


def test_what_cannot_be_joined_is_refused():
    (gravity, magnetics), _ = pair(0, even(6))
    for second, given, words in [
        (pair(0, even(7))[0][1], {}, "grids differ"),
        (pair(0, even(6), crs=32750)[0][1], {}, "different maps"),
        (magnetics, {"options": ({"norm": 1}, {})}, "not norm"),
        (magnetics, {"options": ({}, {"sigma": None})}, "Give sigma"),
        (magnetics, {"options": ({}, {"sigma": 1e6})}, "not 1"),
        (magnetics, {"options": {"bounds": (0, 1)}}, "a dict for each"),
        (magnetics, {"strength": -1}, "strength"),
    ]:
        with pytest.raises(ts.TerasolveError, match=words):
            ts.surveys.joint(gravity, second, **given)
