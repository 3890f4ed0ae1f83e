"""Gravity and magnetics, apart and together: a synthetic pair, and the Hamersley Basin."""

import numpy as np
from matplotlib.figure import Figure

import terasolve as ts
from benchmarks.harness import DOCS, Line, distance, timed
from benchmarks.workloads import public_data

#: The data state no inducing field. This is about the Pilbara's, and is our assumption.
PILBARA = {"intensity": 53_000, "inclination": -55, "declination": 1}


def synthetic(seed):
    """Two blocks at random, dense and magnetic in different proportions, with 2 % noise."""
    rng = np.random.default_rng(seed)
    grid = ts.Grid.from_edges(np.linspace(0, -400, 9), *2 * [np.linspace(0, 800, 17)])
    models = np.zeros((2, *grid.shape))
    for east in (rng.integers(2, 5), rng.integers(9, 12)):
        top, north = rng.integers(1, 4), rng.integers(2, 10)
        values = rng.uniform(0.5, 1, 2) * [500, 0.05]
        models[:, top : top + 3, north : north + 4, east : east + 3] = values[:, None, None, None]
    truths, surveys = models.reshape(2, -1), []
    for field, physics, x in zip(("gravity", "magnetic"), ({}, PILBARA), truths, strict=True):
        east, north = rng.uniform(0, 800, (2, 150))
        b = getattr(ts.problems, field)((east, north, 0 * east + 20), grid, **physics) @ x
        sigma = 0.02 * np.abs(b).max()
        given = {"easting": east, "northing": north, "upward": 20, "grid": grid, "sigma": sigma}
        surveys.append(ts.surveys.Survey(field, rng.normal(b, sigma), **given, **physics))
    return surveys, truths


def joint(folder):
    for words, options in [("held positive", {"bounds": (0, None)}), ("with no bounds", {})]:
        errors = []
        for surveys, truths in map(synthetic, range(4)):
            r = ts.surveys.joint(*surveys, options=(options, options))
            found = zip(r.together + r.apart, [*truths, *truths], strict=True)
            errors.append([distance(one.x, x) for one, x in found])
        together, apart = np.hsplit(np.array(errors), 2)
        closer = (together < apart).sum(axis=0)
        yield Line(
            f"4 synthetic pairs {words}: density and susceptibility",
            "errors {:.3f} and {:.3f}".format(*together.mean(axis=0)),
            "apart {:.3f} and {:.3f}".format(*apart.mean(axis=0)),
            "closer in {} and {} of 4".format(*closer),
            "both closer",
            bool((together < apart).all()),
        )
    yield from hamersley()


def hamersley():
    place = public_data() / "hamersley_gravmag"
    grid, unseen = ts.read_grid(place / "grav_grid.txt"), np.arange(113) % 10 == 5
    surveys, others = [], []
    for field, name, scale, own, physics in [
        ("gravity", "grav", 1e5, {"sigma": 0.5, "exponent": 0.5}, {}),
        ("magnetic", "mag", 1, {"sigma": 10, "exponent": 1.0}, PILBARA),
    ]:
        north, east, down, b = np.loadtxt(place / f"{name}_observed_data.txt", skiprows=1).T
        for rows, kept in (~unseen, surveys), (unseen, others):
            given = {"easting": east[rows], "northing": north[rows], "upward": -down[rows]}
            given |= {"grid": grid, "trend": 0, "fft": False}
            kept.append(ts.surveys.Survey(field, scale * b[rows], **given, **own, **physics))
    seconds, r = timed(lambda: ts.surveys.joint(*surveys))
    yield Line(
        f"Hamersley, 2 × {surveys[0].b.size} × {grid.columns:,}: cross-gradient",
        f"{r.after:.3g}",
        f"apart {r.before:.3g}",
        f"{r.rounds} rounds, {seconds:.0f} s",
        "converges",
        r.converged,
    )
    for k, (other, unit) in enumerate(zip(others, ("mGal", "nT"), strict=True)):
        words = []
        for one in r.together[k], r.apart[k]:
            misses = other.b - other.A @ one.x - other.nuisance @ one.nuisance
            words.append(f"χ² {one.chi2:.2f}, held out {np.sqrt(np.mean(misses**2)):.3g} {unit}")
        spread = f"the data's standard deviation {other.b.std():.3g} {unit}"
        yield Line(f"its {('gravity', 'magnetics')[k]}", words[0], f"apart {words[1]}", spread)
    draw(r, grid, surveys[0].stations[0, 0])


def draw(r, grid, easting):
    """The sections under the profile."""
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey=True)
    under = np.abs(grid.centers[2] - easting).argmin()
    up, north = grid.edges[0] / 1e3, (grid.edges[1] - grid.edges[1].min()) / 1e3
    for k, label in enumerate(["density contrast (kg/m³)", "susceptibility contrast (SI)"]):
        cuts = [grid.to_cells(pair[k].x)[:, :, under] for pair in (r.apart, r.together)]
        top = np.quantile(np.abs(cuts), 0.995)
        for ax, cut, title in zip(axes[k], cuts, ("apart", "together"), strict=True):
            shown = ax.pcolormesh(north, up, cut, cmap="RdBu_r", vmin=-top, vmax=top)
            ax.set_title(title)
        figure.colorbar(shown, ax=axes[k], label=label)
        axes[k, 0].set_ylabel("upward (km)")
        axes[1, k].set_xlabel("northward (km)")
    figure.savefig(DOCS / "hamersley.png", dpi=90)
