"""Gradients, components, remanence and meshes against Choclo, and in surveys."""

import choclo
import numpy as np
import pytest
from oracles import distance, entries

import terasolve as ts
from terasolve.spaces.mesh import as_mesh
from terasolve.spaces.octree import octree_of

FIELD = {"intensity": 52_000, "inclination": -37, "declination": 21}
GRID = ts.Grid.from_edges([0, -10, -30], [0, 40, 60], [0, 25, 50, 120])
MESH = as_mesh(GRID)
PRISMS = (MESH.centers[..., None] + MESH.widths[..., None] * [-0.5, 0.5]).reshape(-1, 6)
# Above a node, on the top, on a side, on the bottom, in line with an edge, and anywhere.
STATIONS = np.array(
    [[50.0, 40, 5], [80, 50, 0], [120, 20, -20], [80, 50, -30], [200, 40, 0], [-7, 13, 22]]
)


def table(function, *source):
    return np.array([[function(*at, *prism, *source) for prism in PRISMS] for at in STATIONS])


@pytest.mark.parametrize("cells", [GRID, MESH], ids=["grid", "mesh"])
def test_components_match_choclo(cells):
    for name in ["z", "ee", "nn", "zz", "en", "ez", "nz"]:
        exact = table(getattr(choclo.prism, "gravity_" + name.replace("z", "u")), 1.0)
        exact *= (-1) ** name.count("z") * (1e5 if name == "z" else 1e9)
        assert distance(entries(ts.problems.gravity(STATIONS, cells, component=name)), exact) < 1e-6
    axes = np.diag([1, 1, -1]) * 52_000 / choclo.constants.VACUUM_MAGNETIC_PERMEABILITY
    for name, theirs, sign in zip("enz", "enu", (1, 1, -1), strict=True):
        exact = [sign * table(getattr(choclo.prism, "magnetic_" + theirs), *m) for m in axes]
        own = FIELD | {"component": name}
        A = ts.problems.magnetic(STATIONS, cells, **own, magnetisation="vector")
        assert distance(entries(A), np.hstack(exact)) < 1e-6
        A = ts.problems.magnetic(STATIONS, cells, **own, magnetisation=(30, -90))
        assert distance(entries(A), exact[2] / 2 - exact[0] * 0.75**0.5) < 1e-6


def test_an_octree_survey_fits_a_gradient(rng):
    east, north = rng.uniform(0, 1000, (2, 60))
    body = ts.Grid.from_edges([-100, -250], [400, 600], [400, 600])
    b = ts.problems.gravity((east, north, 0.05 * east), body, component="zz") @ [400.0]
    places = {"easting": east, "northing": north, "upward": 0.05 * east}
    survey = ts.surveys.Survey("gravity", b, **places, sigma=0.5, component="zz", mesh="octree")
    peak = survey.grid.centers[survey.solve().x.argmax()]
    assert np.abs(peak - [500, 500, -175]).max() < 150
    assert (octree_of(survey.grid)[1] >= 0).sum() == survey.grid.columns
    with pytest.raises(ts.TerasolveError, match="needs a tensor grid"):
        ts.problems.gravity(survey.stations, survey.grid, fft=True)


def test_a_vector_is_written_as_its_amplitude_and_components():
    places = dict(zip(["easting", "northing", "upward"], STATIONS.T + 100, strict=True))
    survey = ts.surveys.Survey(
        "magnetic", np.ones(6), **places, **FIELD, grid=GRID, magnetisation="vector"
    )
    assert survey.A.shape[1] == survey.weights.size == 3 * GRID.columns
    survey.write_model("m.npy", np.repeat([2.0, -3, 6], GRID.columns))
    found = [np.load(f"m{part}.npy")[0] for part in ("", "_east", "_north", "_down")]
    assert found == [7, 2, -3, 6]
