"""Flags that several commands share, and how their words become values."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, TypeAlias, TypeVar

import typer

import terasolve as ts

if TYPE_CHECKING:
    from distributed import Client as DaskClient

Matrix: TypeAlias = Annotated[
    str,
    typer.Argument(
        help="A matrix file or store, or a folder or glob of row blocks. A path or URL."
    ),
]
Store: TypeAlias = Annotated[str, typer.Argument(help="The Zarr store to write: a path or URL.")]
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
Seed: TypeAlias = Annotated[int, typer.Option(help="The seed of the random vectors.")]
Overwrite: TypeAlias = Annotated[
    bool, typer.Option("--overwrite", help="Replace output files that exist.")
]
DryRun: TypeAlias = Annotated[
    bool, typer.Option("--dry-run", help="Predict size, memory, passes and time.")
]
Number = TypeVar("Number", int, float)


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
def connected(address: str | None) -> Iterator["DaskClient | None"]:
    """Make the scheduler at this address the active one."""
    if address is None:
        yield None
        return
    import distributed

    try:
        client = distributed.Client(address)
    except (OSError, ValueError) as error:
        raise ts.InfrastructureError(
            f"Cannot reach a Dask scheduler at {address}: {error}"
        ) from error
    with client:
        yield client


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
