"""Flags that several commands share, and how their words become values."""

import json
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, TypeAlias

import distributed
import typer

import terasolve as ts
from terasolve.arrays import Array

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


class Files:
    """Opens what the command line names, with its storage options."""

    def __init__(self, storage_options: str | None) -> None:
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
            axes = () if untransformed is None else integers("--untransformed", untransformed)
            mask = None if active is None else self.vector(active)
            layout = ts.Grid(integers("--grid", grid), active=mask, untransformed=axes)
        elif active is not None or untransformed is not None:
            raise ts.TerasolveError("--active and --untransformed describe a grid. Add --grid.")
        return ts.open_matrix(path, grid=layout, storage_options=self.options)

    def vector(self, text: str) -> Array:
        """``FILE``, or ``FILE:COLUMN`` with the column's name or number."""
        path, colon, column = text.rpartition(":")
        if not colon or len(path) < 2 or "/" in column or "\\" in column:
            return ts.read_vector(text, storage_options=self.options)
        picked = int(column) if column.isdecimal() else column
        return ts.read_vector(path, column=picked, storage_options=self.options)

    def values(self, text: str | None) -> float | Array | None:
        """One number for all, or a vector from a file."""
        if text is None:
            return None
        try:
            return float(text)
        except ValueError:
            return self.vector(text)


def integers(flag: str, text: str) -> tuple[int, ...]:
    try:
        return tuple(int(word) for word in text.replace("x", ",").split(","))
    except ValueError:
        raise ts.TerasolveError(f"{flag} takes whole numbers and commas, not {text!r}.") from None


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
