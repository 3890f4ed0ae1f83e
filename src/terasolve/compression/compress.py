"""`compress`: one pass from any matrix to a store of thresholded rows."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, overload

import numpy as np
from distributed import Client
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import double_dtype, epsilon
from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.forecast import Forecast
from terasolve.cluster.memory import MemoryLike
from terasolve.compression.coder import NONE, Space
from terasolve.compression.encoder import AUTO, BlockEncoder
from terasolve.compression.filters import wavelet_names
from terasolve.compression.layout import Layout
from terasolve.compression.learning import Learner, stored_bytes, with_basis
from terasolve.compression.operator import KIND, Compressed
from terasolve.compression.transform import DEPTH
from terasolve.compression.tree import TREE
from terasolve.errors import TerasolveError
from terasolve.operators.explicit import explicit_blocks
from terasolve.operators.labelled import cell_values
from terasolve.operators.passes import Placed
from terasolve.operators.row_sums import ranges_of
from terasolve.operators.sources import MatrixLike
from terasolve.operators.writing import (
    forecast_writing,
    input_operator,
    largest_task,
    output_location,
    writing,
)
from terasolve.spaces.grid import GridLike
from terasolve.store.location import PathLike, StorageOptions

DEFAULT_TOL = 0.01
#: Under this many machine epsilons, a transform's own rounding would eat into ``tol``.
_EPSILONS_FOR_TRANSFORM = 800
#: Under this many, so would rounding the kept values to the source's type.
_EPSILONS_FOR_VALUES = 8
#: Source blocks of very long rows are short. Their rows are stored together, up to this many
#: rows and bytes, so that a store has few files and a pass reuses its vectors in cache.
_STORED_BLOCK_ROWS, _STORED_BLOCK_BYTES = 128, 16 << 20
#: Of rows that go through a tree together. They are held three times, in the half of the working
#: memory that the tree leaves.
_BATCH_BYTES = 128 << 20


@overload
def compress(
    A: MatrixLike, store: PathLike, *, dry_run: Literal[False] = ..., **options: Any
) -> Compressed: ...
@overload
def compress(
    A: MatrixLike, store: PathLike, *, dry_run: bool, **options: Any
) -> Compressed | Forecast: ...
def compress(  # type: ignore[misc]
    A: MatrixLike,
    store: PathLike,
    *,
    tol: float | None = None,
    keep: float | None = None,
    wavelet: str | None = AUTO,
    weights: ArrayLike | None = None,
    grid: GridLike | None = None,
    storage_options: StorageOptions = None,
    client: Client | None = None,
    memory: MemoryLike = None,
    dry_run: bool = False,
) -> Compressed | Forecast:
    """Threshold each row's coefficients in a basis into a Zarr store, in one pass.

    Parameters
    ----------
    A : operator, matrix or path
    store : path or URL
        Must be free, or hold a store that `compress` wrote, which is replaced once the new one
        is whole.
    tol : float, optional
        The relative error of the rows of A·diag(1/weights), rounding included: at most ``tol``
        as an RMS over the rows, and at most twice that for any row. The default is 0.01, which
        is below the noise of most data.
    keep : float, optional
        Instead of ``tol``: the share of each row's nonzero coefficients to keep.
    wavelet : str or None
        The basis. ``"auto"`` takes whichever stores sample rows in the fewest bytes, and never
        stores more than the source. ``"tree"`` is learned from those rows, on any columns.
        ``"depth"`` is learned profiles along one axis of a grid, with wavelets along the others.
        Otherwise ``"cdf97"`` or ``"cdf53"`` (symmetric edges), a name from PyWavelets (periodic
        edges), or ``"none"``.
    weights : array, optional
        The model weights that the solve will use, so that errors are small where they matter.
        The result still stands for ``A`` itself.
    grid : Grid, Mesh or shape, optional
        The layout of the columns, if ``A`` does not carry it.
    storage_options : dict, optional
        For fsspec, when ``store`` is a URL. The default is those of ``A``.
    client : distributed.Client, optional
        The default is the active client, or else this machine's cores.
    memory : str or int, optional
        What one worker may hold, such as ``"4GB"``. The default is the workers' own limit.
    dry_run : bool
        Write nothing, and return a `Forecast` of the size, memory, passes and time.

    Returns
    -------
    Compressed
        An operator with ``M @ x ≈ A @ x``, and its measured ``error``, ``ratio`` and ``nnz``.

    Examples
    --------
    >>> survey = ts.problems.gravity_survey(40, shape=(16, 32, 32))
    >>> M = compress(survey.A, "M.zarr", tol=0.01, weights=survey.weights)
    >>> M.error <= 0.01, M.ratio > 10
    (True, True)
    """
    operator = input_operator(A, store, storage_options, grid)
    if tol is not None and keep is not None:
        raise TerasolveError("Give either tol or keep, not both.")
    if keep is None:
        tol = checks.number("tol", DEFAULT_TOL if tol is None else tol, below=1)
    elif (keep := checks.number("keep", keep)) > 1:
        raise TerasolveError(f"keep is a share of the coefficients, at most 1, not {keep:g}.")
    name = checks.choice("wavelet", wavelet or NONE, [AUTO, NONE, TREE, DEPTH, *wavelet_names()])
    options = {"tol": tol, "keep": keep, "wavelet": name}
    scaled = None
    if weights is not None:
        given = cell_values("weights", weights, operator)
        scaled = checks.positive_vector("weights", given, operator.shape[1], "columns")
        # A power of two leaves every digit as it is, and keeps coefficients in the source's range.
        options["weight_unit"] = unit = float(2.0 ** np.floor(np.log2(scaled.max())))
        scaled /= unit
    root = output_location(store, storage_options, operator)

    precise = tol is not None and tol < _EPSILONS_FOR_TRANSFORM * epsilon(operator.dtype)
    exact = tol is not None and tol < _EPSILONS_FOR_VALUES * epsilon(operator.dtype)
    placed, runner = explicit_blocks(operator, choose_runner(client, memory))
    dtype = double_dtype(operator.dtype) if precise else operator.dtype
    room = min(_BATCH_BYTES, runner.budget.working // (8 * runner.budget.threads))
    space = Space(Layout(operator.grid), scaled, dtype, room)
    if (needed := 4 * operator.shape[1] * runner.budget.threads) > runner.budget.working:
        raise runner.budget.refuse("A factor for each column", needed, runner.budget.working)
    largest = min(_STORED_BLOCK_BYTES, runner.budget.block // 2)
    encode = BlockEncoder(space, name, tol, keep, exact, largest, ranges_of(operator.grid))
    arrays = {} if scaled is None else {"weights": scaled}
    # A spill's rows travel with their task.
    most = largest_task(runner) if operator._origin.spilled else np.inf
    learner = Learner(encode, operator.grid, _grouped(placed, most), runner)
    if dry_run:
        started, (learned, _) = time.perf_counter(), learner.learn()
        seconds, encode = time.perf_counter() - started, with_basis(encode, learned, operator.grid)
        rows = forecast_writing(learner.groups, encode, runner)
        return replace(
            rows,
            stored_bytes=rows.stored_bytes + stored_bytes(learned),
            memory=rows.memory + (encode.space.tree.nbytes if encode.space.tree else 0),
            seconds=rows.seconds + seconds,
        )
    with writing(operator, learner.groups, root, KIND, options) as output:
        learned, groups = learner.recall_or_learn(
            output.draft, lambda own: output.begun(arrays | own)
        )
        encode = with_basis(encode, learned, operator.grid)
        return Compressed(output.write(groups, encode, runner, arrays | learned))


def _grouped(placed: Sequence[Placed], most_bytes: float) -> list[list[Placed]]:
    """Runs of large, short blocks of one source, for one task to encode together."""
    groups = [[placed[0]]]
    for item in placed[1:]:
        first = groups[-1][0]
        source = getattr(first.block, "source", None)
        together = source is not None and source is getattr(item.block, "source", None)
        large = first.block.nbytes >= _STORED_BLOCK_BYTES // 2
        fits = sum(own.block.nbytes for own in [*groups[-1], item]) <= most_bytes
        if together and large and fits and item.stop - first.start <= _STORED_BLOCK_ROWS:
            groups[-1].append(item)
        else:
            groups.append([item])
    return groups
