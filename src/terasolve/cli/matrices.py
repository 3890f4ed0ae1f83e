"""The commands that read a matrix and write a store."""

import time
from typing import Annotated

import typer

import terasolve as ts
from terasolve.cli import options
from terasolve.cli.files import Files, reads_files
from terasolve.cli.options import connected, show


@reads_files
def info(files: Files, matrix: options.Matrix) -> None:
    """Show a matrix's shape, size and measured error."""
    show(matrix, files.matrix(matrix)._facts())


@reads_files
def convert(
    files: Files,
    matrix: options.Matrix,
    store: options.Store,
    layout: Annotated[str, typer.Option(help="dense, sparse, or auto: as the source is.")] = "auto",
    client: options.Client = None,
    memory: options.Memory = None,
    dry_run: options.DryRun = False,
) -> None:
    """Write a matrix as a Zarr store of row blocks, with no loss."""
    started = time.monotonic()
    A = files.matrix(matrix)
    with connected(client):
        stored = ts.convert(
            A, store, layout=layout, storage_options=files.options, memory=memory, dry_run=dry_run
        )
    show(f"{store} (dry run)" if dry_run else store, stored._facts(), None if dry_run else started)


@reads_files
def compress(
    files: Files,
    matrix: options.Matrix,
    store: options.Store,
    tol: Annotated[
        float | None, typer.Option(help="The RMS relative error of the rows. [default: 0.01]")
    ] = None,
    keep: Annotated[
        float | None, typer.Option(help="Instead of --tol: the share of coefficients to keep.")
    ] = None,
    wavelet: Annotated[
        str,
        typer.Option(
            help="auto, none, cdf97, cdf53, a name from PyWavelets, tree (a basis learned from "
            "sample rows, for meshes and masked grids), or depth (learned depth profiles with "
            "lateral wavelets, for thin kernels)."
        ),
    ] = "auto",
    weights: options.Weights = None,
    client: options.Client = None,
    memory: options.Memory = None,
    dry_run: options.DryRun = False,
) -> None:
    """Threshold each row's wavelet coefficients, in one pass."""
    started = time.monotonic()
    A = files.matrix(matrix)
    with connected(client):
        M = ts.compress(
            A,
            store,
            tol=tol,
            keep=keep,
            wavelet=wavelet,
            **files.opened(A, weights=weights),
            storage_options=files.options,
            memory=memory,
            dry_run=dry_run,
        )
    show(f"{store} (dry run)" if dry_run else store, M._facts(), None if dry_run else started)


@reads_files
def svd(
    files: Files,
    matrix: options.Matrix,
    store: options.Store,
    rank: Annotated[int | None, typer.Option(help="The number of singular values.")] = None,
    tol: Annotated[
        float | None, typer.Option(help="Find the rank for this Frobenius error.")
    ] = None,
    method: Annotated[
        str, typer.Option(help="randomized, or cross: --tol is then over σ1.")
    ] = "randomized",
    pivoting: Annotated[
        str | None, typer.Option(help="For cross: panel, total, cross, qr, svd.")
    ] = None,
    seed: options.Seed = 0,
    oversampling: Annotated[
        int | None, typer.Option(help="Vectors in the sketch beyond the rank.")
    ] = None,
    power_iterations: Annotated[
        int | None, typer.Option(help="Passes after the first. The default is until settled.")
    ] = None,
    start: Annotated[str | None, typer.Option(help="Earlier factors to start from.")] = None,
    client: options.Client = None,
    memory: options.Memory = None,
    dry_run: options.DryRun = False,
) -> None:
    """Find the leading singular values and vectors, in a few passes."""
    started = time.monotonic()
    A = files.matrix(matrix)
    with connected(client):
        S = ts.svd(
            A,
            store,
            rank=rank,
            tol=tol,
            method=method,
            pivoting=pivoting,
            seed=seed,
            oversampling=oversampling,
            power_iterations=power_iterations,
            start=None if start is None else files.factors(start),
            storage_options=files.options,
            memory=memory,
            dry_run=dry_run,
        )
    show(f"{store} (dry run)" if dry_run else store, S._facts(), None if dry_run else started)


@reads_files
def kronecker(
    files: Files,
    matrix: options.Matrix,
    store: options.Store,
    block: Annotated[str, typer.Option(help="The rows and columns of the second factors.")],
    rank: Annotated[int | None, typer.Option(help="The number of terms.")] = None,
    tol: Annotated[float | None, typer.Option(help="The Frobenius error to reach.")] = None,
    parts: Annotated[int, typer.Option(help="Runs of columns with terms of their own.")] = 1,
    seed: options.Seed = 0,
    client: options.Client = None,
    memory: options.Memory = None,
) -> None:
    """Approximate a matrix by a sum of Kronecker products, in two passes."""
    started = time.monotonic()
    with connected(client):
        K = ts.kronecker(
            files.matrix(matrix),
            store,
            block=options.numbers("--block", block, int),
            rank=rank,
            tol=tol,
            parts=parts,
            seed=seed,
            storage_options=files.options,
            memory=memory,
        )
    show(store, K._facts(), started)
