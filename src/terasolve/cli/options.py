"""Flags that several commands share, and how their words become values."""

import io
import json
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, TypeAlias, TypeVar

import distributed
import numpy as np
import typer

import terasolve as ts
from terasolve.arrays import Array
from terasolve.operators.roughness import KINDS
from terasolve.store.location import Location

Matrix: TypeAlias = Annotated[
    str, typer.Argument(help="A path or URL: Zarr, .npy, .npz, or a store that terasolve wrote.")
]
Store: TypeAlias = Annotated[str, typer.Argument(help="The Zarr store to write: a path or URL.")]
Grid: TypeAlias = Annotated[
    str | None, typer.Option(help="Cells along each axis in C order, such as 32,64,64.")
]
Active: TypeAlias = Annotated[
    str | None, typer.Option(help="A file that marks which cells of the grid are columns.")
]
Untransformed: TypeAlias = Annotated[
    str | None, typer.Option(help="Axes of the grid that are not directions in space, such as 1.")
]
Weights: TypeAlias = Annotated[str | None, typer.Option(help="A file of model weights.")]
StorageOptions: TypeAlias = Annotated[
    str | None, typer.Option(help='Options for URLs, as JSON: {"endpoint_url": "..."}.')
]
Client: TypeAlias = Annotated[
    str | None,
    typer.Option(help="A Dask scheduler's address. The default is this machine's cores."),
]
Memory: TypeAlias = Annotated[str | None, typer.Option(help="What a worker may hold, such as 4GB.")]
Data: TypeAlias = Annotated[str, typer.Argument(help="The data: FILE, or FILE:COLUMN.")]
Sigma: TypeAlias = Annotated[
    str | None, typer.Option(help="The data's standard deviation: a number or a file.")
]
Prior: TypeAlias = Annotated[str | None, typer.Option(help="The prior model: a number or a file.")]
Roughness: TypeAlias = Annotated[
    str | None, typer.Option(help="gradient (the default), laplacian, or a matrix.")
]
Preconditioner: TypeAlias = Annotated[
    str | None, typer.Option(help="A store that svd wrote, to cut the iterations.")
]
Factors: TypeAlias = Annotated[
    list[str] | None, typer.Option(help="A store that svd wrote; one for each run of rows.")
]
Rank: TypeAlias = Annotated[
    int | None, typer.Option(help="Sketch the weighted matrix to this rank.")
]
Seed: TypeAlias = Annotated[int, typer.Option(help="The seed of the random vectors.")]
Overwrite: TypeAlias = Annotated[
    bool, typer.Option("--overwrite", help="Replace output files that exist.")
]
DryRun: TypeAlias = Annotated[
    bool, typer.Option("--dry-run", help="Predict size, memory, passes and time.")
]
Number = TypeVar("Number", int, float)


class Files:
    """Opens what the command line names, with its storage options."""

    def __init__(self, storage_options: str | None, overwrite: bool = False) -> None:
        self.overwrite = overwrite
        try:
            self.options: dict[str, Any] | None = json.loads(storage_options or "null")
        except ValueError:
            self.options = {}
        if storage_options is not None and not (self.options and isinstance(self.options, dict)):
            # The text is not repeated, since it may hold a secret.
            raise ts.TerasolveError('--storage-options must be a JSON object: {"anon": true}.')

    def matrix(
        self,
        path: str,
        grid: str | None = None,
        active: str | None = None,
        untransformed: str | None = None,
    ) -> ts.Operator:
        layout = None
        if grid is not None:
            axes = () if untransformed is None else numbers("--untransformed", untransformed, int)
            mask = None if active is None else self.vector(active)
            layout = ts.Grid(numbers("--grid", grid, int), active=mask, untransformed=axes)
        elif active is not None or untransformed is not None:
            raise ts.TerasolveError("--active and --untransformed describe a grid. Add --grid.")
        return ts.open_matrix(path, grid=layout, storage_options=self.options)

    def factors(self, path: str | None) -> ts.LowRank | None:
        opened = None if path is None else self.matrix(path)
        if opened is not None and not isinstance(opened, ts.LowRank):
            raise ts.TerasolveError(f"{path} is not a store that terasolve svd wrote.")
        return opened

    def roughness(self, text: str | None) -> str | ts.Operator | None:
        return text if text is None or text in KINDS else self.matrix(text)

    def claim(self, path: str) -> Location:
        """An output file, checked before any work is done."""
        target = Location.of(path, self.options)
        if not self.overwrite and target.is_file():
            raise ts.TerasolveError(f"{path} exists. Choose another name, or add --overwrite.")
        return target

    def model_writer(self, path: str) -> Callable[[Array, ts.Grid], None]:
        if not path.endswith(".npy"):
            raise ts.TerasolveError(f"The model is written as .npy, so {path} must end in that.")
        target = self.claim(path)

        def write(model: Array, grid: ts.Grid) -> None:
            content = io.BytesIO()
            np.save(content, model)
            target.write(content.getbuffer())

        return write

    def vector(self, text: str) -> Array:
        """``FILE``, or ``FILE:COLUMN`` with the column's name or number."""
        path, colon, column = text.rpartition(":")
        if not colon or len(path) < 2 or "/" in column or "\\" in column:
            return ts.read_vector(text, storage_options=self.options)
        picked = int(column) if column.isdecimal() else column
        return ts.read_vector(path, column=picked, storage_options=self.options)

    def values(self, text: str | None) -> float | Array | None:
        """One number for all, or a vector from a file."""
        value = number_or_name(text)
        return self.vector(value) if isinstance(value, str) else value


def numbers(flag: str, text: str, kind: type[Number]) -> tuple[Number, ...]:
    try:
        return tuple(kind(word) for word in text.replace("x", ",").split(","))
    except ValueError:
        what = "whole numbers" if kind is int else "numbers"
        raise ts.TerasolveError(f"{flag} takes {what} and commas, not {text!r}.") from None


def number_or_name(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Make the scheduler at this address the active one."""
    if address is None:
        yield
        return
    try:
        client = distributed.Client(address)
    except (OSError, ValueError) as error:
        raise ts.TerasolveError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        yield


def show(title: str, facts: Mapping[str, str], started: float | None = None) -> None:
    """Print a result as a small table, with the time since ``started``."""
    if started is not None:
        facts = {**facts, "time": f"{time.monotonic() - started:.1f} s"}
    width = max(map(len, facts))
    print(
        title,
        *(f"  {name:{width}}  {value}" for name, value in facts.items()),
        sep="\n",
        flush=True,
    )
