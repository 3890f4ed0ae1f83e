"""The commands that read a matrix and write a store."""

import time
from typing import Annotated

import typer

import terasolve as ts
from terasolve.cli import options
from terasolve.cli.options import Files, connected, show


def info(matrix: options.Matrix, storage_options: options.StorageOptions = None) -> None:
    """Show a matrix's shape, size and measured error."""
    show(matrix, Files(storage_options).matrix(matrix)._facts())


def convert(
    matrix: options.Matrix,
    store: options.Store,
    layout: Annotated[str, typer.Option(help="dense, sparse, or auto: as the source is.")] = "auto",
    grid: options.Grid = None,
    active: options.Active = None,
    untransformed: options.Untransformed = None,
    storage_options: options.StorageOptions = None,
    client: options.Client = None,
    memory: options.Memory = None,
    dry_run: options.DryRun = False,
) -> None:
    """Write a matrix as a Zarr store of row blocks, with no loss."""
    started, files = time.monotonic(), Files(storage_options)
    A = files.matrix(matrix, grid, active, untransformed)
    with connected(client):
        stored = ts.convert(
            A, store, layout=layout, storage_options=files.options, memory=memory, dry_run=dry_run
        )
    show(f"{store} (dry run)" if dry_run else store, stored._facts(), None if dry_run else started)


def compress(
    matrix: options.Matrix,
    store: options.Store,
    tol: Annotated[
        float | None, typer.Option(help="The RMS relative error of the rows. [default: 0.01]")
    ] = None,
    keep: Annotated[
        float | None, typer.Option(help="Instead of --tol: the share of coefficients to keep.")
    ] = None,
    wavelet: Annotated[
        str, typer.Option(help="auto, none, cdf97, cdf53, or a name from PyWavelets.")
    ] = "auto",
    weights: options.Weights = None,
    grid: options.Grid = None,
    active: options.Active = None,
    untransformed: options.Untransformed = None,
    storage_options: options.StorageOptions = None,
    client: options.Client = None,
    memory: options.Memory = None,
    dry_run: options.DryRun = False,
) -> None:
    """Threshold each row's wavelet coefficients, in one pass."""
    started, files = time.monotonic(), Files(storage_options)
    A = files.matrix(matrix, grid, active, untransformed)
    with connected(client):
        M = ts.compress(
            A,
            store,
            tol=tol,
            keep=keep,
            wavelet=wavelet,
            weights=files.values(weights),
            storage_options=files.options,
            memory=memory,
            dry_run=dry_run,
        )
    show(f"{store} (dry run)" if dry_run else store, M._facts(), None if dry_run else started)


def svd(
    matrix: options.Matrix,
    store: options.Store,
    rank: Annotated[int | None, typer.Option(help="The number of singular values.")] = None,
    tol: Annotated[
        float | None, typer.Option(help="Find the rank for this Frobenius error.")
    ] = None,
    seed: options.Seed = 0,
    oversampling: Annotated[
        int | None, typer.Option(help="Vectors in the sketch beyond the rank.")
    ] = None,
    power_iterations: Annotated[
        int | None, typer.Option(help="Passes after the first. The default is until settled.")
    ] = None,
    storage_options: options.StorageOptions = None,
    client: options.Client = None,
    memory: options.Memory = None,
    dry_run: options.DryRun = False,
) -> None:
    """Find the leading singular values and vectors, in a few passes."""
    started, files = time.monotonic(), Files(storage_options)
    A = files.matrix(matrix)
    with connected(client):
        S = ts.svd(
            A,
            store,
            rank=rank,
            tol=tol,
            seed=seed,
            oversampling=oversampling,
            power_iterations=power_iterations,
            storage_options=files.options,
            memory=memory,
            dry_run=dry_run,
        )
    show(f"{store} (dry run)" if dry_run else store, S._facts(), None if dry_run else started)
