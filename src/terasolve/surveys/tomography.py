"""From a table of station pairs to a map of velocity."""

from dataclasses import replace
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array
from terasolve.cluster.forecast import Forecast
from terasolve.drivers import appraisal
from terasolve.drivers.sola import Averages, sola
from terasolve.drivers.solution import Solution
from terasolve.drivers.solve import solve
from terasolve.errors import TerasolveError
from terasolve.facts import Described
from terasolve.labels import MatrixLabels, axes_of
from terasolve.operators.operator import Operator
from terasolve.operators.sources import as_operator
from terasolve.problems import geometry
from terasolve.problems.geometry import path_ends, unit_vectors
from terasolve.problems.great_circles import Arcs
from terasolve.spaces.mesh import Mesh
from terasolve.surveys import readings, validation
from terasolve.surveys.bands import KILOMETRES, Cells
from terasolve.surveys.slips import warn_of_strays, warn_of_velocities
from terasolve.surveys.survey import HOLDOUT

#: In km/s. No seismic wave is faster.
_FASTEST = 20.0


def default_rule(sigma: object) -> str:
    """What chooses the smoothing."""
    return "lcurve" if sigma is None else "discrepancy"


def _unless_looked_up(ends: dict[str, ArrayLike]) -> dict[str, ArrayLike]:
    """The ends of the paths, without their labels if those name stations and not paths.

    Ends that were looked up in a table of stations carry each end's own station as their label.
    """
    first, second = (
        MatrixLabels(columns=axes_of(ends[name])) for name in ("longitude1", "longitude2")
    )
    if first.fingerprint == second.fingerprint:
        return ends
    return {name: np.asanyarray(given) for name, given in ends.items()}


class Tomography(Described):
    """Travel times or mean velocities along great circles, as a problem for slowness in s/km.

    Parameters
    ----------
    longitude1, latitude1, longitude2, latitude2 : arrays of shape (m,)
        Both ends of each path, in degrees. Rows with no value are left out, with a warning.
    times, velocities : array of shape (m,)
        One of them: in s, or in km/s.
    sigma : float or array of shape (m,), optional
        In the same unit. ``percent`` of each value is added to it.
    cell : float, optional
        In degrees. The default gives about as many cells as paths, and no more than 64 along the
        median path.
    extent : {"regional", "global"}
        Cells around the paths, or over the whole sphere.
    reference : float, optional
        The prior's velocity. The default is that of the paths' mean slowness.

    Attributes
    ----------
    A, b, sigma, roughness
        From slowness to times, or to mean slownesses if velocities were given.
    grid : Mesh
        Its centres are longitudes and latitudes, and its volumes are areas in km².
    rows : array
        Of the table, that are in use.
    coverage : array of shape (n,)
        The number of paths through each cell.

    Examples
    --------
    >>> paths = Tomography([0, 0], [0, 5], [9, 9], [5, 0], velocities=[3.0, 3.0], cell=1)
    >>> float(paths.velocity(paths.solve(smoothing=1.0)).mean().round(6))
    3.0
    """

    def __init__(
        self,
        longitude1: ArrayLike,
        latitude1: ArrayLike,
        longitude2: ArrayLike,
        latitude2: ArrayLike,
        *,
        times: ArrayLike | None = None,
        velocities: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        percent: float = 0.0,
        cell: float | None = None,
        extent: str = "regional",
        reference: float | None = None,
    ) -> None:
        if (times is None) == (velocities is None):
            raise TerasolveError("Give either times or velocities.")
        checks.choice("extent", extent, ["regional", "global"])
        ends = {"longitude1": longitude1, "latitude1": latitude1}
        ends |= {"longitude2": longitude2, "latitude2": latitude2}
        data = {"times": times, "velocities": velocities, "sigma": sigma}
        table, self.rows = readings.complete({**_unless_looked_up(ends), **data})
        places = np.column_stack([table[name] for name in ends])
        arcs = Arcs(*path_ends(places[:, :2], places[:, 2:]))
        name, distances = "velocities" if times is None else "times", KILOMETRES * arcs.angle[:, 0]
        values = checks.positive_vector(name, table[name], len(places), "paths")
        slowness = 1 / values if times is None else values / distances
        mean = 1 / slowness.mean()
        self.reference = checks.number("reference", mean if reference is None else reference)
        if (fastest := max(mean, self.reference)) > _FASTEST:
            raise TerasolveError(f"A velocity of {fastest:.4g} is too high. Give km/s, and s.")
        warn_of_velocities(1 / slowness, self.rows, _FASTEST)
        longitudes, latitudes = places.reshape(-1, 2).T
        warn_of_strays(longitudes, latitudes, np.repeat(self.rows, 2), degrees=True)
        self.b = slowness if times is None else values
        errors = readings.errors(values, table.get("sigma"), percent)
        self.sigma = None if errors is None else errors * self.b / values
        self._unit = "s/km" if times is None else "s"
        if cell is None:
            area = Cells.around(arcs, 1.0, False).areas.sum() / KILOMETRES**2
            side = max((area / len(places)) ** 0.5, np.median(arcs.angle) / 64)
            cell = float(f"{min(np.degrees(side), 30):.1g}")
        self.cell = checks.number("cell", cell, below=90)
        self._cells = cells = Cells.around(arcs, self.cell, extent == "global")
        self.grid = Mesh(cells.centers, volumes=cells.areas)
        G = cells.lengths(arcs)
        self.coverage = np.bincount(G.indices, minlength=G.shape[1])
        if times is None:
            G.data /= np.repeat(distances, np.diff(G.indptr))
        self.A, self.roughness = as_operator(G, self.grid), cells.roughness()
        self.stations = np.unique(places.reshape(-1, 2), axis=0)
        self.stations[:, 0] = cells.unwrapped(self.stations[:, 0])
        # A path that is measured twice, either way round, is held out as one.
        sites = readings.sites(*places.reshape(-1, 2).T).reshape(-1, 2)
        self._pairs = readings.sites(*np.sort(sites, axis=1).T)
        self._too_few = self._pairs.max() < 50

    def _facts(self) -> dict[str, str]:
        return {
            "paths": f"{self.b.size:,} between {len(self.stations):,} stations",
            "cells": f"{self.coverage.size:,} of {self.cell:g}°, "
            f"{np.count_nonzero(self.coverage):,} crossed",
            "reference": f"{self.reference:.4g} km/s",
            "data": self._unit,
        }

    def _options(self, given: dict[str, Any]) -> dict[str, Any]:
        own = {"sigma": self.sigma, "prior": 1 / self.reference, "roughness": self.roughness}
        return own | {"smoothing": default_rule(self.sigma), "damping": 0.0, "rtol": 1e-4} | given

    @overload
    def solve(self, *, dry_run: Literal[False] = ..., **options: Any) -> Solution: ...
    @overload
    def solve(self, *, dry_run: bool, **options: Any) -> Solution | Forecast: ...
    def solve(self, *, dry_run: bool = False, **options: Any) -> Solution | Forecast:
        """`solve`, smoothed by the discrepancy principle, or by the L-curve with no sigma.

        The smoothing stays on beside penalties. A dry run returns a `Forecast`.
        """
        return solve(self.A, self.b, dry_run=dry_run, **self._options(options))

    def velocity(self, solution: Solution) -> Array:
        """Of each cell, in km/s."""
        if solution.x.min() <= 0:
            raise TerasolveError("A cell's slowness is not positive. Raise smoothing, or sigma.")
        return 1 / solution.x

    def csv(self, solution: Solution) -> str:
        """Each cell's longitude, latitude, velocity and number of paths."""
        east, north = self.grid.centers.T
        table = zip(
            (east + 180) % 360 - 180, north, self.velocity(solution), self.coverage, strict=True
        )
        lines = ("{:.5f},{:.5f},{:.6g},{}\n".format(*row) for row in table)
        return "longitude,latitude,velocity,paths\n" + "".join(lines)

    def held_out(
        self, solution: Solution, share: float = HOLDOUT, **options: Any
    ) -> validation.HeldOut:
        """Solve again without this share of the paths, and predict them. Repeat any options."""
        return self._held_out(self.A, self._options(options), solution, share)

    def _held_out(
        self, A: Operator, options: dict[str, Any], solution: Solution, share: float
    ) -> validation.HeldOut:
        rows = validation.chosen_rows(self._pairs, share)
        what = f"{rows.size:,} of {self.b.size:,} paths"
        return validation.held_out(A, self.b, options, solution, rows, None, what)

    def checkerboard(
        self, solution: Solution, size: float | None = None, **options: Any
    ) -> appraisal.Recovery:
        """At the solution's weights, for squares of ``size`` degrees (8 cells) and ±5 %.

        The test recovers a change from the prior, so the solution's penalties act in it without
        their targets, and it starts from no ``x0``.
        """
        penalties = [replace(penalty, target=0) for penalty in solution.penalties]
        weights = {"damping": solution.damping, "smoothing": solution.smoothing}
        options = self._options(weights | options) | {"penalties": penalties, "x0": None}
        del options["prior"]
        return self._checkerboard(self.A, size=size, **options)

    def _checkerboard(
        self, A: Operator, *, size: Any, damping: float, **options: Any
    ) -> appraisal.Recovery:
        side = 8 * self.cell if size is None else checks.number("size", size)
        signs = 1 - 2 * (np.sum(self.grid.centers // side, axis=1, keepdims=True) % 2)
        return appraisal._recover(A, 0.05 / self.reference * signs, damping, False, options)[0]

    def sola(self, points: ArrayLike, *, radius: ArrayLike, eta: float, **options: Any) -> Averages:
        """`appraisal.sola` of slowness, at (longitude, latitude) points with radii in km."""
        east, north = geometry.points("points", points, 2).T
        cells = self._cells.at(east, north)
        off = np.abs(
            np.column_stack([self._cells.unwrapped(east), north]) - self.grid.centers[cells]
        )
        if (
            outside := (off > np.diff(self._cells.bounds[cells])[:, ::2] / 2 + 1e-9).any(axis=1)
        ).any():
            raise TerasolveError(f"Point {outside.argmax()} lies outside the cells.")
        chords = 2 * np.sin(np.minimum(np.asarray(radius) / KILOMETRES, np.pi) / 2)
        options = {"sigma": self.sigma, "centers": unit_vectors(self.grid.centers)} | options
        return sola(self.A, self.b, cells=cells, radius=chords, eta=eta, **options)
