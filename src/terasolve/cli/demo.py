"""The command that runs the whole job on a generated survey."""

import gc
import time
from pathlib import Path
from typing import Annotated

import typer

import terasolve as ts
from terasolve.cli.options import show

_STATIONS, _SHAPE = 1024, (24, 48, 64)
_MARKER = "README.txt"
_ABOUT = "Written by terasolve demo, which replaces these files when it is run again.\n"


def demo(out: Annotated[Path, typer.Argument(help="A folder for the results.")]) -> None:
    """Invert a generated gravity survey, and draw the result."""
    _claim(out)
    # Imports and compiling make millions of objects. Searching them for cycles as often as Python
    # does by default would take a tenth of a first run.
    usual = gc.get_threshold()
    gc.set_threshold(100_000)
    try:
        _invert(out)
    finally:
        gc.set_threshold(*usual)


def _invert(out: Path) -> None:
    import numpy as np

    survey = ts.problems.gravity_survey(_STATIONS, shape=_SHAPE)
    assert survey.weights is not None
    show("A gravity survey over two buried blocks, with 1 % noise", survey.A._facts())
    for name, values in [("b", survey.b), ("weights", survey.weights), ("true", survey.x)]:
        np.save(out / f"{name}.npy", values)

    started = time.monotonic()
    # On so few rows, trying the learned bases takes longer than the compression itself.
    M = ts.compress(survey.A, out / "M.zarr", tol=0.01, wavelet="cdf97", weights=survey.weights)
    show(f"compress: {out / 'M.zarr'}", M._facts(), started)

    started = time.monotonic()
    S = ts.svd(M, out / "S.zarr", rank=200)
    show(f"svd: {out / 'S.zarr'}", S._facts(), started)

    started = time.monotonic()
    result = ts.solve(
        M, survey.b, sigma=survey.sigma, weights=survey.weights, preconditioner=S, refine=survey.A
    )
    np.save(out / "x.npy", result.x)
    show(f"solve: {out / 'x.npy'}", {"sigma": f"{survey.sigma:.4g}", **result._facts()}, started)

    models = {"true": survey.x, "recovered": result.x}
    ts.plot.slices(models, survey.A.grid, label="density contrast (kg/m³)").savefig(
        out / "model.png", dpi=110
    )
    print(f"True against recovered model: {out / 'model.png'}")


def _claim(out: Path) -> None:
    """Take a new or empty folder, or one that an earlier demo made."""
    marker = out / _MARKER
    try:
        ours = marker.is_file() and marker.read_bytes() == _ABOUT.encode()
        if not ours and out.exists() and (out.is_file() or any(out.iterdir())):
            raise ts.TerasolveError(f"{out} holds other files. Name a new folder for the demo.")
        out.mkdir(parents=True, exist_ok=True)
        marker.write_bytes(_ABOUT.encode())
    except OSError as error:
        raise ts.TerasolveError(f"Cannot write to {out}: {error.strerror}.") from error
