"""`Survey`: gravity or magnetic readings as they come from the field, made ready to invert."""

import functools
import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array
from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.forecast import Forecast
from terasolve.cluster.memory import MemoryLike
from terasolve.cluster.runner import LocalRunner
from terasolve.drivers.arguments import Reader
from terasolve.drivers.options import Options
from terasolve.drivers.outline import outline
from terasolve.drivers.solution import Solution
from terasolve.drivers.solve import solve
from terasolve.errors import TerasolveError, warn
from terasolve.facts import Described
from terasolve.formats.dem import read_dem
from terasolve.formats.models import write_model
from terasolve.opening import open_matrix
from terasolve.operators.knowledge import knowledge_of
from terasolve.operators.operator import Operator
from terasolve.problems.geometry import points
from terasolve.problems.gridded import check_fft_memory
from terasolve.problems.magnetic import check_intensity
from terasolve.problems.scattered import is_quicker
from terasolve.problems.survey import cell_sizes, depth_weights, ground_between
from terasolve.spaces.grid import Grid, GridLike
from terasolve.store.location import PathLike, StorageOptions
from terasolve.surveys import readings
from terasolve.surveys.damping import kept_damping
from terasolve.surveys.mesh import Ground
from terasolve.surveys.meshing import cells_under
from terasolve.surveys.physics import Physics
from terasolve.surveys.piling import check_piling
from terasolve.surveys.projection import placed, refuse_degrees
from terasolve.surveys.sensors import warn_of_sensors_in_cells, without_cells_at_sensors
from terasolve.surveys.slips import warn_of_scale, warn_of_strays
from terasolve.surveys.validation import HeldOut, chosen_rows, held_out
from terasolve.surveys.vectors import by_suffix

#: By FFT the model is about this far from the true rows' own, so it is solved for no more closely.
FFT_RTOL = 1e-3
#: The share of the stations or lines that is held out by default.
HOLDOUT = 0.1


class Survey(Described):
    """Readings of gravity or magnetics, with the cells under them and the matrix between the two.

    Each column is an array with a value for each reading. A row with NaN in any is left out.

    Parameters
    ----------
    field : {"gravity", "magnetic"}
    b : array
        The anomaly, in mGal and downward positive, or in nT.
    longitude, latitude : array
        In degrees, on WGS 84 unless ``crs`` has another datum.
    easting, northing : array
        In their place: in the units of ``crs``, or else in metres.
    upward : array or float, optional
        The stations' heights in metres. By default ``height`` above the ``topography``.
    crs : str or int, optional
        Any that pyproj knows. The cells are on this map if it is in true metres, and else on the
        stations' UTM zone.
    sigma : float or array, optional
    percent : float
        The error of a reading is ``sigma`` plus this percentage of its value.
    topography : path, or array of shape (k, 3), optional
        The ground: a DEM in NetCDF, GeoTIFF or XYZ, or points in the stations' own coordinates.
    height : float or array
        Of the stations above the ground, in metres. With no ``topography``, the ground follows
        from it. An array lets ground and airborne readings go together.
    clear_sensors : bool, optional
        Whether to leave out the cells that hold a sensor, with those over it. By default they
        stay, and a magnetic survey warns of them.
    trend : int, optional
        The degree of a regional polynomial that is solved for with the model.
    offsets : array, optional
        Each reading's line or survey, for each of which a constant is solved for with the model.
    lines : array, optional
        Each reading's flight line, so that whole lines are held out.
    cell, depth, padding, growth : float, optional
        In metres, as in `problems.survey_grid`. Padding cells grow outward by the factor
        ``growth``, and deep layers by its root. What is left out is chosen to suit the stations;
        but with both ``cell`` and ``depth``, cells are even and there is no padding by default.
    mesh : {"tensor", "octree"}
        An octree has ``cell`` under the stations, doubling away from them. It has no FFT.
    grid : Grid or Mesh, optional
        In their place. Unless it has a mask, cells above the ground are left out.
    exponent : float, optional
        Of the depth weights: 0.8 for gravity and 1.4 for magnetics by default.
    fft : bool, optional
        Whether to multiply by FFT and store no rows. By default, if that is quicker.
    storage_options : dict, optional
    **physics
        For `problems.magnetic`: ``intensity``, ``inclination`` and ``declination``. With longitude
        and latitude, the declination is from true north, as is that of a ``magnetisation``.
        For either field, a ``component``, on the axes of the map.

    Attributes
    ----------
    A, b, sigma, weights, nuisance
        For `solve`. ``nuisance`` has the trend's columns and then the offsets', or is None.
    stations : array of shape (m, 3)
        Easting, northing and upward, on the map ``crs``.
    rows : array
        The row of the given columns that each reading is from.
    grid : Grid or Mesh
    crs : pyproj.CRS or None

    Examples
    --------
    >>> east, north = np.random.default_rng(0).uniform(0, 0.02, (2, 60))
    >>> mGal = np.exp(-((east - 0.01) ** 2 + (north - 0.01) ** 2) / 0.004**2)
    >>> places = {"longitude": 140 + east, "latitude": north - 22, "upward": 300}
    >>> survey = Survey("gravity", mGal, **places, sigma=0.02, trend=1)
    >>> survey.crs.name, round(survey.solve().chi2, 2)
    ('WGS 84 / UTM zone 54S', 1.0)
    """

    _may_interpolate = True

    def __init__(
        self,
        field: str,
        b: ArrayLike,
        *,
        longitude: ArrayLike | None = None,
        latitude: ArrayLike | None = None,
        easting: ArrayLike | None = None,
        northing: ArrayLike | None = None,
        upward: ArrayLike | None = None,
        crs: Any = None,
        sigma: ArrayLike | None = None,
        percent: float = 0.0,
        topography: PathLike | ArrayLike | None = None,
        height: ArrayLike = 0.0,
        clear_sensors: bool | None = None,
        trend: int | None = None,
        offsets: ArrayLike | None = None,
        lines: ArrayLike | None = None,
        cell: float | Sequence[float] | None = None,
        depth: float | None = None,
        padding: float | None = None,
        growth: float | None = None,
        mesh: str = "tensor",
        grid: GridLike | None = None,
        exponent: float | None = None,
        fft: bool | None = None,
        storage_options: StorageOptions = None,
        **physics: Any,
    ) -> None:
        kind = Physics(field, {key: value for key, value in physics.items() if value is not None})
        level = {"longitude": longitude, "latitude": latitude}
        level |= {"easting": easting, "northing": northing}
        pair = [name for name, given in level.items() if given is not None]
        check_choices(pair, upward, topography, height, grid, (cell, depth, padding, growth))
        others = {"upward": upward, "b": b, "sigma": sigma, "lines": lines, "offsets": offsets}
        heights = {
            "height": height if np.ndim(height) else checks.number("height", height, zero=True)
        }
        columns, self.rows = readings.complete(level | others | heights)
        lift = columns["height"]
        if (under := lift < 0).any():
            rows = readings.named_rows(self.rows[under])
            raise TerasolveError(f"height is above the ground, but is negative in {rows}.")
        if field == "magnetic":
            check_intensity(kind.keywords["intensity"])
        first, second = (columns[name] for name in pair)
        warn_of_strays(first, second, self.rows, degrees=longitude is not None)
        place = functools.partial(placed, crs=crs, degrees=longitude is not None)
        places = place(first, second)
        east, north, self.crs = places.easting, places.northing, places.crs
        size = None if cell is None else float(cell_sizes(cell)[1:].min())
        if longitude is None:
            refuse_degrees(places, columns.get("upward", 0 * east), size if grid is None else 1e-3)
        deepest = None if depth is None else checks.number("depth", depth)
        warn_of_scale(np.column_stack([east, north, columns.get("upward", lift)]), size, deepest)
        ground = self._ground(topography, place, storage_options, east, north)
        if lines is not None and ground is None and not lift.any():
            warn("The ground is taken to be at the lines' own height. Give height or topography.")
        footing = columns["upward"] - lift if ground is None else ground(east, north)
        self.stations = np.column_stack([east, north, columns.get("upward", footing + lift)])
        footing, sizes = np.column_stack([east, north, footing]), (cell, depth, padding, growth)
        self.grid, self._sizes = cells_under(self.stations, footing, ground, grid, mesh, sizes)
        if clear_sensors:
            buried = self.stations[:, 2] < footing[:, 2]
            self.grid = without_cells_at_sensors(self.grid, self.stations, buried)
        elif clear_sensors is None and field == "magnetic":
            warn_of_sensors_in_cells(self.grid, self.stations, self.rows)

        self.b = columns["b"]
        self.sigma = readings.errors(self.b, columns.get("sigma"), percent)
        self._lines, self._offsets = columns.get("lines"), columns.get("offsets")
        self.nuisance = readings.nuisance(self.stations, trend, self._offsets)
        if self.sigma is not None:
            same = *self.stations.T, *([] if self._offsets is None else [self._offsets])
            readings.check_repeats(readings.sites(*same), self.b, self.sigma)
        self._physics, self._fft = kind.turned(places.turn), fft
        decay = kind.decay if exponent is None else exponent
        weights = depth_weights(self.stations, self.grid, exponent=decay)
        self.weights = np.tile(weights, kind.properties)

    def _ground(
        self, given: Any, place: Any, options: StorageOptions, *stations: Array
    ) -> Ground | None:
        if given is None:
            return None
        if isinstance(given, str | os.PathLike):
            dem = read_dem(given, options)
            dem.check_covers(stations[0], stations[1], self.crs)
            return functools.partial(dem.heights, crs=self.crs)
        known = points("topography", given)
        on_map = place(known[:, 0], known[:, 1], onto=self.crs)
        known[:, 0], known[:, 1] = on_map.easting, on_map.northing
        return functools.partial(ground_between, known)

    @functools.cached_property
    def A(self) -> Operator:
        """By FFT if that is asked for, is exact, or is the quicker way."""
        A = self._physics.operator(self.stations, self.grid, self._fft)
        by_rows = self._fft is None and all(block.explicit for block in A._blocks)
        may = by_rows and self._may_interpolate
        if may and isinstance(self.grid, Grid) and is_quicker(self.stations, self.grid):
            with suppress(TerasolveError):  # If it cannot reach its error, the rows serve.
                return self._physics.operator(self.stations, self.grid, True)
        return A

    @overload
    def solve(self, *, dry_run: Literal[False] = ..., **options: Any) -> Solution: ...
    @overload
    def solve(self, *, dry_run: bool, **options: Any) -> Solution | Forecast: ...
    def solve(self, *, dry_run: bool = False, **options: Any) -> Solution | Forecast:
        """`terasolve.solve`, with the survey's errors, depth weights, trend and offsets.

        The damping and its depth weights stay on beside penalties and total variation, unless
        another weight is a rule. ``damping=0`` switches them off.

        If the matrix is by FFT, ``rtol`` is 1e-3 by default. A smaller one, or ``refine=True``,
        refines the model against the true rows. A dry run returns a `Forecast`.
        """
        self._check_memory(options.get("client"), options.get("memory"))
        result = solve(self.A, self.b, dry_run=dry_run, **self._options(options))
        if isinstance(result, Solution):
            check_piling(result.x, self._prior(options), self.grid, self.stations)
        return result

    def _check_memory(self, client: Any, memory: MemoryLike) -> None:
        """Refuse a budget that cannot hold the FFT's tables, before they are built."""
        if "A" not in vars(self) and self._may_interpolate:
            runner = choose_runner(client, memory)
            check_fft_memory(self.stations, self.grid, self._fft, runner, self._physics.properties)

    def held_out(self, solution: Solution, *, share: float = HOLDOUT, **options: Any) -> HeldOut:
        """Solve again without a share of the stations, or of the ``lines``, and predict those.

        ``options`` are those that gave the ``solution``, whose damping is kept.
        """
        stored, storage = solution.plan and solution.plan.compressed, options.get("storage_options")
        A = open_matrix(stored, storage_options=storage) if stored else self.A
        return self._held_out(A, self._options(options), solution, share)

    def write_model(self, path: PathLike, model: ArrayLike, **options: Any) -> None:
        """`terasolve.write_model`, on the survey's grid and with its CRS."""
        stem, dot, ending = os.fspath(path).rpartition(".")
        whole = self._physics.properties == 1
        parts = {"": np.asarray(model)} if whole else by_suffix(np.asarray(model), self.grid)
        for suffix, values in parts.items():
            write_model(stem + suffix + dot + ending, values, self.grid, crs=self.crs, **options)

    def _options(self, given: dict[str, Any]) -> dict[str, Any]:
        own = {"sigma": self.sigma, "nuisance": self.nuisance}
        options = own | given | ({"refine": None} if given.get("refine") is False else {})
        options |= kept_damping(Options.of(options))
        weighted = {"weights": None if "covariance" in given else self.weights} | options
        form = outline(Options.of(weighted))
        # Depth weights that nothing would use are held back, since the user did not give them.
        if not any(message.startswith("weights") for message in form.idle):
            options = weighted
        return options | self._accuracy(options, focusing=bool(form.focusing))

    def _prior(self, options: dict[str, Any]) -> Array | None:
        """The prior as a vector of columns, whether it is a number, an array or a model's file."""
        if options.get("prior") is None:
            return None
        read = Reader(self.A, LocalRunner(), options.get("storage_options"))
        return read.cells("prior", options["prior"])[:, 0]

    def _accuracy(self, options: dict[str, Any], *, focusing: bool) -> dict[str, Any]:
        """The ``rtol`` and ``refine`` that go with the matrix."""
        rtol, refine = options.get("rtol"), options.get("refine")
        if not knowledge_of(self.A).deviation:
            return {"refine": self.A} if refine is True else {}
        if refine is True or (refine is None and rtol and rtol < FFT_RTOL and not focusing):
            refine = self._physics.operator(self.stations, self.grid, False)
        return {
            "refine": refine,
            "rtol": rtol or (FFT_RTOL if refine is None and not focusing else None),
        }

    @functools.cached_property
    def _groups(self) -> Array:
        """Readings that are held out together."""
        return readings.sites(*self.stations.T[:2]) if self._lines is None else self._lines

    @property
    def _too_few(self) -> bool:
        """Whether the default share of them is less than one."""
        return bool(HOLDOUT * np.unique(self._groups).size < 1)

    def _held_out(
        self, A: Operator, options: dict[str, Any], solution: Solution, share: float
    ) -> HeldOut:
        groups = self._groups
        rows = chosen_rows(groups, share)
        what = f"{np.unique(groups[rows]).size:,} of {np.unique(groups).size:,} "
        what += "stations" if self._lines is None else f"lines, with {rows.size:,} readings"
        return held_out(A, self.b, options, solution, rows, self._offsets, what)

    def _facts(self) -> dict[str, str]:
        facts = {"field": self._physics.name, "readings": f"{self.b.size:,}"}
        facts |= {"map": self.crs.name} if self.crs else {}
        facts |= {"grid": repr(self.grid).strip("<>").removeprefix("Grid ")}
        facts |= {"sizes": str(self._sizes)} if self._sizes else {}
        free = 0 if self.nuisance is None else self.nuisance.shape[1]
        return facts | ({"trend and offsets": f"{free:,} terms"} if free else {})


def check_choices(
    pair: list[str], upward: Any, topography: Any, height: Any, grid: Any, sizes: Sequence[Any]
) -> None:
    """What can be said from which options are given. ``pair`` names the level coordinates."""
    if pair not in (["longitude", "latitude"], ["easting", "northing"]):
        raise TerasolveError("Give either longitude and latitude, or easting and northing.")
    if upward is None and topography is None:
        raise TerasolveError("Give the stations' heights as upward or downward, or a topography.")
    if upward is not None and topography is not None and (np.ndim(height) or height):
        raise TerasolveError("The stations' heights and the topography say all, so drop height.")
    if grid is not None and any(sizes):
        raise TerasolveError("Give either a grid, or cell, depth, padding and growth to make one.")
