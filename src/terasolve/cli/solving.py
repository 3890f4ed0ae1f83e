"""The command that solves."""

import io
import time
from typing import Annotated

import numpy as np
import typer

import terasolve as ts
from terasolve.cli import options
from terasolve.cli.options import Files, connected, show
from terasolve.operators.roughness import KINDS
from terasolve.store.location import Location

NOT_CONVERGED = 3


def solve(
    matrix: options.Matrix,
    b: Annotated[str, typer.Argument(help="The data: FILE, or FILE:COLUMN.")],
    output: Annotated[str, typer.Argument(help="The .npy file to write the model to.")],
    damping: Annotated[float, typer.Option(help="The weight of the model's size.")],
    sigma: Annotated[
        str | None, typer.Option(help="The data's standard deviation: a number or a file.")
    ] = None,
    weights: options.Weights = None,
    prior: Annotated[str | None, typer.Option(help="The prior model: a number or a file.")] = None,
    smoothing: Annotated[float, typer.Option(help="The weight of the model's roughness.")] = 0.0,
    roughness: Annotated[
        str | None, typer.Option(help="gradient (the default), laplacian, or a matrix.")
    ] = None,
    rtol: Annotated[float, typer.Option(help="The relative error allowed in the model.")] = 1e-6,
    max_iterations: Annotated[int | None, typer.Option(help="Stop after this many.")] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace OUTPUT if it exists.")
    ] = False,
    grid: options.Grid = None,
    active: options.Active = None,
    untransformed: options.Untransformed = None,
    storage_options: options.StorageOptions = None,
    client: options.Client = None,
    memory: options.Memory = None,
) -> None:
    """Find the damped and smoothed least-squares model."""
    started, files = time.monotonic(), Files(storage_options)
    target = Location.of(output, files.options)
    if not output.endswith(".npy"):
        raise ts.TerasolveError(f"The model is written as .npy, so {output} must end in that.")
    if target.is_file() and not overwrite:
        raise ts.TerasolveError(f"{output} exists. Choose another name, or add --overwrite.")
    A = files.matrix(matrix, grid, active, untransformed)
    rough = roughness if roughness is None or roughness in KINDS else files.matrix(roughness)
    with connected(client):
        result = ts.solve(
            A,
            files.vector(b),
            damping=damping,
            sigma=files.values(sigma),
            weights=files.values(weights),
            prior=files.values(prior),
            smoothing=smoothing,
            roughness=rough,
            rtol=rtol,
            max_iterations=max_iterations,
            memory=memory,
        )
    content = io.BytesIO()
    np.save(content, result.x)
    target.write(content.getbuffer())
    show(output, result._facts(), started)
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)
