"""The commands that solve."""

import time
from typing import Annotated

import numpy as np
import typer

import terasolve as ts
from terasolve.cli import options
from terasolve.cli.options import Files, connected, number_or_name, show
from terasolve.report.canvas import png
from terasolve.solvers.methods import METHODS

NOT_CONVERGED = 3


def solve(
    matrix: options.Matrix,
    b: options.Data,
    output: Annotated[str, typer.Argument(help="The file to write the model to.")],
    damping: Annotated[
        str | None,
        typer.Option(
            help="A number, or a rule: discrepancy (the default with --sigma), gcv (without), "
            "upre, lcurve, reginska, quasi-optimality."
        ),
    ] = None,
    sigma: options.Sigma = None,
    weights: options.Weights = None,
    prior: options.Prior = None,
    smoothing: Annotated[str, typer.Option(help="The weight of the roughness, or a rule.")] = "0",
    roughness: options.Roughness = None,
    preconditioner: options.Preconditioner = None,
    refine: Annotated[
        str | None, typer.Option(help="The full matrix, to get its own answer.")
    ] = None,
    outliers: Annotated[
        float | None, typer.Option(help="Drop rows beyond this many sigma.")
    ] = None,
    method: Annotated[str | None, typer.Option(help=f"{', '.join(METHODS)}.")] = None,
    factors: options.Factors = None,
    rank: options.Rank = None,
    modes: Annotated[
        str | None, typer.Option(help="A file of models to add to the subspace.")
    ] = None,
    truncation: Annotated[str | None, typer.Option(help="Terms to keep, or a rule.")] = None,
    rtol: Annotated[float, typer.Option(help="The relative error allowed in the model.")] = 1e-6,
    max_iterations: Annotated[int | None, typer.Option(help="Stop after this many.")] = None,
    seed: options.Seed = 0,
    figures: Annotated[str | None, typer.Option(help="A folder to draw figures in.")] = None,
    overwrite: options.Overwrite = False,
    grid: options.Grid = None,
    active: options.Active = None,
    untransformed: options.Untransformed = None,
    storage_options: options.StorageOptions = None,
    client: options.Client = None,
    memory: options.Memory = None,
) -> None:
    """Find the damped and smoothed least-squares model."""
    started, files = time.monotonic(), Files(storage_options, overwrite)
    save = files.model_writer(output)
    names = ["model", "convergence", "lcurve", "spectrum", "picard"] if figures else []
    pictures = {name: files.claim(f"{figures}/{name}.png") for name in names}
    A, data = files.matrix(matrix, grid, active, untransformed), files.vector(b)
    S, parts = files.factors(preconditioner), [files.factors(path) for path in factors or []]
    spread, scales = files.values(sigma), files.values(weights)
    with connected(client):
        result = ts.solve(
            A,
            data,
            damping=number_or_name(damping),
            sigma=spread,
            weights=scales,
            prior=files.values(prior),
            smoothing=number_or_name(smoothing) or 0.0,
            roughness=files.roughness(roughness),
            preconditioner=S,
            refine=None if refine is None else files.matrix(refine),
            outliers=outliers,
            method=method,
            factors=[part for part in parts if part is not None] or None,
            rank=rank,
            modes=files.values(modes),
            truncation=int(truncation) if truncation and truncation.isdecimal() else truncation,
            rtol=rtol,
            max_iterations=max_iterations,
            seed=seed,
            memory=memory,
        )
        save(result.x, A.grid)
        if figures:
            drawn = {
                "model": ts.plot.slices(result.x, A.grid),
                "convergence": ts.plot.convergence(result),
            }
            if result.curve is not None:
                drawn["lcurve"] = ts.plot.lcurve(result)
            for known in [S, *parts, A]:
                if isinstance(known, ts.LowRank) and known.shape == A.shape:
                    drawn["spectrum"] = ts.plot.spectrum(known)
                    drawn["picard"] = ts.plot.picard(known, data, sigma=spread, weights=scales)
                    break
            for name, figure in drawn.items():
                pictures[name].write(png(figure))
    facts = result._facts()
    if result.outliers.size:
        facts["rows dropped"] = ", ".join(map(str, result.outliers))
    show(output, facts, started)
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


def scan(
    matrix: options.Matrix,
    b: options.Data,
    damping: Annotated[str, typer.Option(help="Values, such as 0.01,0.1,1.")],
    smoothing: Annotated[str, typer.Option(help="Values, such as 0,10,100.")] = "0",
    factors: Annotated[str | None, typer.Option(help="A store that svd wrote.")] = None,
    rank: options.Rank = None,
    sigma: options.Sigma = None,
    weights: options.Weights = None,
    prior: options.Prior = None,
    roughness: options.Roughness = None,
    seed: options.Seed = 0,
    grid: options.Grid = None,
    active: options.Active = None,
    untransformed: options.Untransformed = None,
    storage_options: options.StorageOptions = None,
    client: options.Client = None,
    memory: options.Memory = None,
) -> None:
    """Print the fit for every pair of damping and smoothing, from low-rank factors."""
    files = Files(storage_options)
    with connected(client):
        table = ts.scan(
            files.matrix(matrix, grid, active, untransformed),
            files.vector(b),
            damping=options.numbers("--damping", damping, float),
            smoothing=options.numbers("--smoothing", smoothing, float),
            factors=files.factors(factors),
            rank=rank,
            sigma=files.values(sigma),
            weights=files.values(weights),
            prior=files.values(prior),
            roughness=files.roughness(roughness),
            seed=seed,
            memory=memory,
        )
    print(
        f"# chi2 is from the {table.chi2_from}", "damping,smoothing,chi2,norm,roughness", sep="\n"
    )
    for i, j in np.ndindex(table.chi2.shape):
        row = (
            table.damping[i],
            table.smoothing[j],
            table.chi2[i, j],
            table.norm[i, j],
            table.roughness[i, j],
        )
        print(",".join(f"{value:.6g}" for value in row))
