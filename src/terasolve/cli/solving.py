"""The commands that solve."""

import time
from typing import Annotated, Any

import numpy as np
import typer

import terasolve as ts
from terasolve.cli import options
from terasolve.cli.files import Files, reads_files
from terasolve.cli.logs import NOT_CONVERGED
from terasolve.cli.options import connected, show
from terasolve.cli.words import parsed, takes_options
from terasolve.drivers.options import Options
from terasolve.drivers.outline import outline
from terasolve.job.kinds import idle, lends_weights
from terasolve.report import page

_FIGURES = ("model", "convergence", "lcurve", "spectrum", "picard")


@reads_files
@takes_options()
def solve(
    files: Files,
    matrix: options.Matrix,
    b: options.Data,
    output: Annotated[
        str,
        typer.Argument(help="The model's file: .npy, .csv, .nc, .zarr, .vtu, .vtr, .vtk or .mod."),
    ],
    figures: Annotated[str | None, typer.Option(help="A folder to draw figures in.")] = None,
    overwrite: options.Overwrite = False,
    client: options.Client = None,
    memory: options.Memory = None,
    dry_run: options.DryRun = False,
    **words: Any,
) -> None:
    """Find the regularized model.

    Data with several columns give a .npy with as many; other files and figures are numbered.
    """
    started = time.monotonic()
    A, data = files.matrix(matrix), files.vector(b)
    several = data.ndim == 2 and len(data) == A.shape[0]
    tags = [f"-{number}" for number in range(data.shape[1])] if several else [""]
    stem, dot, ending = output.rpartition(".")
    apart = ending.lower() != "npy"
    paths = [stem + tag + dot + ending for tag in tags] if apart else [output]
    writers = [files.model_writer(path, A.grid, overwrite) for path in paths]
    pictures = [
        {name: files.claim(f"{figures}/{name}{tag}.png", overwrite) for name in _FIGURES}
        for tag in (tags if figures else ())
    ]
    given = files.opened(A, **words)
    if lends_weights(parsed(words)) and "weights" in idle(outline(Options.of(given))):
        del given["weights"]
    with connected(client):
        result = ts.solve(
            A, data, **given, storage_options=files.options, memory=memory, dry_run=dry_run
        )
        if isinstance(result, ts.Forecast):
            show(f"{output} (dry run)", result._facts())
            return
        columns = result.columns or (result,)
        for save, own in zip(writers, columns if apart else [result], strict=True):
            save(own.x, "model")
        used = given.get("preconditioner"), *given.get("factors", ()), A
        S = next((f for f in used if isinstance(f, ts.LowRank) and f.shape == A.shape), None)
        scales = given.get("sigma"), given.get("weights")
        for targets, own, d in zip(pictures, columns, data.T if several else [data], strict=False):
            for name, content in page.figures(own, S, None, d, *scales, None, "").items():
                targets[name].write(content)
    facts = result._facts()
    if result.outliers.size:
        facts["rows dropped"] = ", ".join(map(str, result.outliers))
    show(", ".join(paths), facts, started)
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


@reads_files
@takes_options("rank", "sigma", "weights", "prior", "roughness", "seed")
def scan(
    files: Files,
    matrix: options.Matrix,
    b: options.Data,
    damping: Annotated[str, typer.Option(help="Values, such as 0.01,0.1,1.")],
    smoothing: Annotated[str, typer.Option(help="Values, such as 0,10,100.")] = "0",
    factors: Annotated[str | None, typer.Option(help="A store that svd wrote.")] = None,
    client: options.Client = None,
    memory: options.Memory = None,
    **words: Any,
) -> None:
    """Print the fit for every pair of damping and smoothing, from low-rank factors."""
    A = files.matrix(matrix)
    with connected(client):
        table = ts.scan(
            A,
            files.vector(b),
            damping=options.numbers("--damping", damping, float),
            smoothing=options.numbers("--smoothing", smoothing, float),
            factors=None if factors is None else files.factors(factors),
            **files.opened(A, **words),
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
