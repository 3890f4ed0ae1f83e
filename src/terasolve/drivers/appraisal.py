"""How well the data constrain the model.

Everything here describes the linear problem as stated. It knows nothing of errors in the physics,
and of the operator's own approximation only through `Solution.model_error`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from distributed import Client
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array, norm, spans
from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.memory import MemoryLike
from terasolve.drivers.posterior import posterior_std, resolution
from terasolve.drivers.sola import Averages, sola
from terasolve.drivers.solution import Solution
from terasolve.drivers.solve import solve
from terasolve.errors import TerasolveError
from terasolve.facts import Described
from terasolve.operators.dense import DenseRows
from terasolve.operators.explicit import explicit_blocks
from terasolve.operators.labelled import row_values
from terasolve.operators.passes import Placed
from terasolve.operators.sources import MatrixLike, as_operator
from terasolve.operators.sparse import SparseRows
from terasolve.spaces.grid import Grid, GridLike
from terasolve.spaces.mesh import Mesh
from terasolve.spaces.space import Space

__all__ = [
    "Averages",
    "Recovery",
    "checkerboard",
    "checkerboards",
    "coverage",
    "posterior_std",
    "resolution",
    "sola",
    "spike",
]

#: A recovery test is read by eye.
_RTOL = 1e-3


@dataclass(frozen=True, repr=False, eq=False)
class Recovery(Described):
    """A known model, and what the inversion makes of its data.

    Attributes
    ----------
    true, x : arrays of shape (n,)
    correlation : float
        The cosine of the angle between them.
    solution : Solution
    """

    true: Array
    x: Array
    correlation: float
    solution: Solution

    def _facts(self) -> dict[str, str]:
        return {"correlation": f"{self.correlation:.3f}", **self.solution._facts()}


def checkerboard(
    A: MatrixLike,
    *,
    damping: float,
    size: int | Sequence[int] | None = None,
    amplitude: float = 1.0,
    noise: bool = False,
    grid: GridLike | None = None,
    **options: Any,
) -> Recovery:
    """Invert the data of a checkerboard, with the real inversion's options.

    Recovering one size of square says nothing of other sizes, larger ones included.

    Parameters
    ----------
    A : operator or matrix
    damping : float
        That of the real inversion. A rule would choose another for these data.
    size : int or sequence of int, optional
        Cells along the side of a square, for all axes or for each. The default is a quarter of
        each axis. On a mesh it counts the smallest cells. Terms beside a model stay at 0.
    amplitude : float
    noise : bool
        Add Gaussian noise of standard deviation ``sigma`` to the data.
    **options
        For `solve`: ``sigma``, ``weights``, ``smoothing``, ``preconditioner`` and so on.

    Examples
    --------
    >>> round(checkerboard(np.eye(16), grid=(4, 4), damping=1.0).correlation, 6)
    1.0
    """
    return checkerboards(
        A, damping=damping, sizes=[size], amplitude=amplitude, noise=noise, grid=grid, **options
    )[0]


def checkerboards(
    A: MatrixLike,
    *,
    damping: float,
    sizes: Sequence[int | Sequence[int] | None],
    amplitude: float = 1.0,
    noise: bool = False,
    grid: GridLike | None = None,
    **options: Any,
) -> list[Recovery]:
    """A `checkerboard` for each of the ``sizes``, in about the passes of one.

    Examples
    --------
    >>> len(checkerboards(np.eye(16), grid=(4, 4), damping=1.0, sizes=[1, 2, (1, 4)]))
    3
    """
    operator, patterns = as_operator(A, grid), []
    if not np.iterable(sizes) or not len(sizes):
        raise TerasolveError(f"sizes must be a list of one or more sizes, not {sizes!r}.")
    space = operator.grid
    for size in sizes:
        # One size in a list fits a space whose shape is one long axis.
        sides = (
            size[0] if isinstance(size, Sequence) and len(size) == len(space.shape) == 1 else size
        )
        signs = [
            1.0 - 2 * (_squares(part, sides) % 2) if smoothed else np.zeros(part.columns)
            for part, smoothed in zip(space.parts, space._smoothed, strict=True)
        ]
        patterns.append(amplitude * np.concatenate(signs))
    return _recover(operator, np.column_stack(patterns), damping, noise, options)


def _squares(space: Space, size: int | Sequence[int] | None) -> Array:
    """For each column, the sum over the axes of its square's number."""
    if isinstance(space, Mesh):
        cell = np.median(space._sizes, axis=0) if space.widths is None else space.widths.min(axis=0)
        places = ((space.centers - (space.centers - space._sizes / 2).min(axis=0)) / cell).T[::-1]
        indices, counts = list(places), [along.max() + 0.5 for along in places]
    else:
        indices = [space.to_columns(i) for i in np.indices(space.shape, sparse=True)]
        counts = list(space.shape)
    quarters = [-(-round(count) // 4) for count in counts]
    sides = quarters if size is None else _per_axis("size", size, space, len(counts), 1)
    return np.asarray(sum(index // side for index, side in zip(indices, sides, strict=True)))


def spike(
    A: MatrixLike,
    *,
    damping: float,
    cell: int | Sequence[int],
    amplitude: float = 1.0,
    noise: bool = False,
    grid: GridLike | None = None,
    **options: Any,
) -> Recovery:
    """Invert the data of one cell, which gives a column of the resolution matrix.

    ``cell`` is the number of a column, or an index for each axis of a single `Grid`. The other
    options are those of `checkerboard`.

    Examples
    --------
    >>> spike(np.eye(4), grid=(2, 2), cell=(1, 0), damping=1.0).x
    array([0. , 0. , 0.5, 0. ])
    """
    operator = as_operator(A, grid)
    layout = operator.grid if np.ndim(cell) else Grid((operator.shape[1],))
    index, pattern = _per_axis("cell", cell, layout, len(layout.shape), 0), np.zeros(layout.shape)
    if any(i >= length for i, length in zip(index, layout.shape, strict=True)):
        raise TerasolveError(f"cell={cell} is outside the shape {layout.shape}.")
    pattern[tuple(index)] = 1
    if not layout.to_columns(pattern).any():
        raise TerasolveError(f"cell={cell} is not active.")
    return _recover(
        operator, amplitude * layout.to_columns(pattern)[:, None], damping, noise, options
    )[0]


def coverage(
    A: MatrixLike,
    *,
    sigma: ArrayLike | None = None,
    client: Client | None = None,
    memory: MemoryLike = None,
) -> Array:
    """The norm of each column of A/sigma, in one pass.

    It shows where the data are blind. It does not show whether they can tell cells apart.

    Examples
    --------
    >>> coverage(np.array([[3.0, 0.0], [4.0, 0.0]]))
    array([5., 0.])
    """
    operator = as_operator(A)
    given = row_values("sigma", 1 if sigma is None else sigma, operator)
    spread = checks.positive_vector("sigma", given, operator.shape[0], "rows")
    placed, runner = explicit_blocks(operator, choose_runner(client, memory), held=True)
    blocks = [(item, spread[item.start : item.stop] ** -2) for item in placed]
    return np.sqrt(runner.total(_column_squares, blocks, "coverage"))


def _column_squares(block: tuple[Placed, Array]) -> Array:
    rows, factors = block[0].load(), block[1]
    if isinstance(rows, SparseRows):
        squares = np.abs(rows.data).astype(float) ** 2 * np.repeat(factors, np.diff(rows.indptr))
        return np.bincount(rows.indices.astype(np.intp), squares, rows.columns)
    assert isinstance(rows, DenseRows)
    slabs = spans(len(factors), max(1, 2**17 // rows.shape[1]))
    return np.asarray(sum(factors[s] @ np.abs(rows.values[s]).astype(float) ** 2 for s in slabs))


def _per_axis(
    name: str, given: int | Sequence[int], grid: Space, axes: int, least: int
) -> list[int]:
    values = np.ravel(given).tolist() if np.ndim(given) else [given] * axes
    if len(values) != axes:
        raise TerasolveError(
            f"{name} has {len(values)} entries, but the grid is {grid}: give {axes}."
        )
    return [checks.integer(name, value, least=least) for value in values]


def _recover(
    A: MatrixLike, true: Array, damping: float, noise: bool, options: dict[str, Any]
) -> list[Recovery]:
    checks.number("damping", damping, zero=True)
    if "prior" in options:
        raise TerasolveError("A recovery test is of changes from the prior, so it takes no prior.")
    full = A if options.get("refine") is None else as_operator(options["refine"])
    runner = choose_runner(options.get("client"), options.get("memory"))
    b = full._passes(runner, resident=0).forward(true)
    if noise:
        if options.get("sigma") is None:
            raise TerasolveError("noise=True needs sigma.")
        sigma = row_values("sigma", options["sigma"], full)
        spread = checks.positive_vector("sigma", sigma, len(b), "rows")[:, None]
        b = b + spread * np.random.default_rng(options.get("seed", 0)).standard_normal(b.shape)
    solved, found = solve(A, b, damping=damping, **{"rtol": _RTOL, **options}), []
    for model, solution in zip(true.T, solved.columns or [solved], strict=True):
        lengths = norm(model) * norm(solution.x)
        cosine = float(np.vdot(model, solution.x).real / lengths) if lengths else 0.0
        found.append(Recovery(model, solution.x, cosine, solution))
    return found
