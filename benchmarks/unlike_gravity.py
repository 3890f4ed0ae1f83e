"""Workloads T+, E and N: inverse problems that are unlike gravity, generated from a seed.

Each function takes a ``size`` from 0 to 1. At 1 it gives the workload of docs/performance.md. A
smaller size keeps about that share of the rows, and of the columns too, so that the data constrain
the model about as well. Only names of the first release are used, so that it can run them too.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.optimize
import scipy.sparse

import terasolve as ts
from benchmarks.workloads import workload_T

#: The Laplacian of T+ outweighs its damping in any structure of under 2π times this many cells.
SMOOTHING_LENGTH = 4.0
#: The weights of T+ over those of the prior that its model is drawn from. At the prior's own
#: weights some of the noise is fitted, and χ² is well under 1.
OVERSMOOTHING = 5.0


@dataclass(frozen=True)
class Workload:
    """A problem that is solved by ``ts.solve(A, b, **options)``."""

    name: str
    A: ts.Operator
    b: np.ndarray
    #: Every weight among them is a number, so that other solvers can be given the same objective.
    options: dict
    #: The model that the data were made from.
    true: np.ndarray
    #: The matrices that ``A`` holds side by side, as a user would have them. Most have just one.
    parts: tuple


def workload_T_plus(size=1.0, seed=0):
    """Surface-wave delays with station and event terms, Laplacian smoothing and 1 % of outliers.

    At full size there are 20,000 computed rows of T, 600 stations and 500 events. The model is the
    relative slowness of each cell, then the delay in seconds of each station and of each event.
    """
    rng, rows = np.random.default_rng(seed), 40 * max(1, round(500 * size))
    shrink = size ** (1 / 3)
    layers, cells = max(10, round(37 * shrink)), max(32, round(128 * shrink))
    kernels = workload_T(rows, layers, cells)
    stations = _indicators(rng.permutation(rows) % max(1, round(600 * size)))
    events = _indicators(np.arange(rows) // 40)
    A = ts.hstack([kernels, stations, events])

    slowness, precision = _smooth_field(kernels.grid.shape, rng, spread=0.02)
    sigma, delay_spread = 3.0, 2.0
    delays = delay_spread * rng.standard_normal(stations.shape[1] + events.shape[1])
    true = np.concatenate([slowness, delays])
    b = A @ true + sigma * rng.standard_normal(rows)
    spoiled = rng.choice(rows, rows // 100, replace=False)
    b[spoiled] += sigma * rng.choice([-1, 1], spoiled.size) * rng.uniform(8, 20, spoiled.size)

    damping = OVERSMOOTHING * precision
    of_delays = np.full(delays.size, 1 / (delay_spread * damping**0.5))
    options = {
        "sigma": sigma,
        "damping": damping,
        "weights": np.concatenate([np.ones(slowness.size), of_delays]),
        "smoothing": damping * SMOOTHING_LENGTH**4,
        "roughness": "laplacian",
        "outliers": 4,
        "memory": "2GB",
    }
    return Workload("T+", A, b, options, true, (kernels, stations, events))


def _indicators(groups):
    """A column for each group, with a one in the rows that belong to it."""
    rows = np.arange(groups.size)
    return scipy.sparse.csr_array((np.ones(groups.size, "float32"), (rows, groups)))


def _smooth_field(shape, rng, spread):
    """A random model on a cubed sphere with this standard deviation, and its prior's precision p.

    The prior's inverse covariance is p (I + SMOOTHING_LENGTH⁴ LᵀL). The Laplacian L acts within
    each face, so the cosine transform makes it diagonal.
    """
    layers, _, north, east = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in shape)
    laplacian = layers[:, None, None, None] + north[:, None] + east
    spectrum = rng.standard_normal(shape) / np.sqrt(1 + SMOOTHING_LENGTH**4 * laplacian**2)
    field = scipy.fft.idctn(spectrum, axes=(0, 2, 3), norm="ortho").ravel()
    return field * spread / field.std(), (field.std() / spread) ** 2


def workload_E(folder, size=1.0, seed=0):
    """One Gauss–Newton step of DC resistivity, for the log-conductivity beside a constant prior.

    At full size there are 1,008 dipole–dipole readings on 12 lines, with errors of 3 %, and 50,336
    cells. The Jacobian is SimPEG's for a half-space of 100 Ω m, and is kept in ``folder``.
    """
    rng, background = np.random.default_rng(seed), np.log(0.01)
    edges, lines = _resistivity_layout(size)
    grid = ts.Grid.from_edges(*edges)
    path = folder / f"E{len(lines)}x{lines.shape[1]}on{grid.columns}.npy"
    if not path.exists():
        partial = path.with_name(f"partial-{path.name}")
        np.save(partial, _resistivity_jacobian(edges, lines, background))
        partial.rename(path)
    J = np.load(path, mmap_mode="r")

    upward, northing, easting = np.meshgrid(*grid.centers, indexing="ij")
    true, reach = np.full(grid.shape, background), np.abs(lines[..., :2]).max(axis=(0, 1))
    for contrast in (1.0, -1.0, 0.7):
        east, north = rng.uniform(-0.6, 0.6, 2) * reach
        away = np.hypot(np.hypot(easting - east, northing - north), upward + rng.uniform(15, 35))
        true += contrast * np.exp(-((away / 25) ** 2))
    true = true.ravel()
    # A voltage goes as one over the conductivity, so each row adds up to minus its own reading.
    sigma = 0.03 * np.abs(J.sum(axis=1))
    b = J @ true + sigma * rng.standard_normal(len(J))

    K = J / sigma[:, None]
    weights = np.sqrt(np.linalg.norm(K, axis=0))
    weights /= weights.max()
    K /= weights
    damping = discrepancy_damping(K, (b - background * J.sum(axis=1)) / sigma)
    A = ts.open_matrix(path, grid=grid)
    options = {"sigma": sigma, "damping": damping, "weights": weights, "prior": background}
    return Workload("E", A, b, options, true, (J,))


def _resistivity_layout(size):
    """The mesh's edges as (upward, northing, easting), and each line's electrodes, in metres."""
    count, electrodes = max(2, round(12 * size**0.5)), max(7, round(17 * size**0.5))
    shrink = size ** (1 / 3)
    padding = 10 * np.cumsum(1.5 ** np.arange(1, max(3, round(7 * shrink)) + 1))

    def padded(cells):
        core = 10.0 * (np.arange(cells + 1) - cells / 2)
        return np.concatenate([core[0] - padding[::-1], core, core[-1] + padding])

    core = -5.0 * np.arange(max(5, round(15 * shrink)) + 1)
    upward = np.concatenate([core, core[-1] - padding])
    east, north = (20.0 * (np.arange(n) - (n - 1) / 2) for n in (electrodes, count))
    lines = np.stack(np.broadcast_arrays(east, north[:, None], 0.0), axis=-1)
    return (upward, padded(2 * count + 6), padded(2 * electrodes + 4)), lines


def _resistivity_jacobian(edges, lines, background):
    """The derivative of each voltage by each cell's log-conductivity, in our order of cells."""
    import discretize
    from pymatsolver import SolverLU
    from simpeg import maps
    from simpeg.electromagnetics.static import resistivity

    upward, northing, easting = edges
    mesh = discretize.TensorMesh(
        [np.diff(easting), np.diff(northing), np.diff(upward[::-1])],
        origin=(easting[0], northing[0], upward[-1]),
    )
    sources = []
    for line in lines:
        for first in range(len(line) - 3):
            # Up to eight potential dipoles follow each current dipole.
            ahead = line[first + 2 : first + 11]
            receiver = resistivity.receivers.Dipole(ahead[:-1], ahead[1:])
            sources.append(resistivity.sources.Dipole([receiver], line[first], line[first + 1]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SimPEG advises solvers that may not be installed.
        simulation = resistivity.Simulation3DNodal(
            mesh,
            survey=resistivity.Survey(sources),
            sigmaMap=maps.ExpMap(mesh),
            solver=SolverLU,
            solver_opts={"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}},
        )
        J = simulation.getJ(np.full(mesh.n_cells, background))
    # SimPEG counts layers from the bottom.
    return J.reshape(len(J), upward.size - 1, -1)[:, ::-1].reshape(len(J), -1)


def discrepancy_damping(K, d):
    """The damping at which the minimum of ‖K z − d‖² + damping ‖z‖² has χ² = 1."""
    squares, vectors = np.linalg.eigh(K @ K.T)
    squares, along = np.maximum(squares, 0), vectors.T @ d

    def excess(log_damping):
        return np.mean((along / (1 + squares / np.exp(log_damping))) ** 2) - 1

    top = np.log(squares[-1])
    return float(np.exp(scipy.optimize.brentq(excess, top - 30, top + 10)))


def workload_N(size=1.0, seed=0):
    """Travel times between pairs of stations, for a smoothed slowness map with no damping.

    At full size 140,000 straight rays cross 3,000 cells of 10 km, and are held as a sparse matrix.
    Most stations are in a few dense arrays, so some cells have thousands of rays and some none.
    """
    rng, rays = np.random.default_rng(seed), round(140_000 * size)
    shape = np.maximum(4, np.round(np.array([50, 60]) * size**0.5)).astype(int)
    grid = ts.Grid(tuple(shape), edges=tuple(10.0 * np.arange(n + 1) for n in shape))
    count = int(np.ceil(np.sqrt(2 * rays))) + 1
    places = rng.uniform(0.15, 0.85, (6, 2))[rng.integers(6, size=count)]
    places += 0.05 * rng.standard_normal((count, 2))
    places[::5] = rng.uniform(0.05, 0.95, places[::5].shape)
    places = np.clip(places, 0.01, 0.99) * 10.0 * shape[::-1]
    first, second = (ends[:rays] for ends in np.triu_indices(count, 1))
    traced = ts.problems.straight_rays(places[first], places[second], grid)
    lengths = traced._blocks[0].source.make_rows(0, rays)

    spectrum = rng.standard_normal(shape) / (9 + np.sum(np.indices(shape) ** 2, axis=0))
    anomaly = scipy.fft.idctn(spectrum, norm="ortho").ravel()
    true = (1 + 0.05 * anomaly / anomaly.std()) / 3.0
    sigma = 0.1 + 0.001 * (lengths @ true)
    b = lengths @ true + sigma * rng.standard_normal(rays)
    smoothing = 1 / np.mean((ts.roughness(grid) @ true) ** 2)
    options = {"sigma": sigma, "damping": 0, "smoothing": smoothing, "prior": 1 / 3.0}
    return Workload("N", ts.open_matrix(lengths, grid=grid), b, options, true, (lengths,))
