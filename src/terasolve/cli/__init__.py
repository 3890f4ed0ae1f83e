"""The ``terasolve`` command: words in, calls out."""

import logging
import sys
import warnings
from typing import Annotated

import typer

import terasolve as ts
from terasolve.cli import appraising, demo, matrices, solving

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo,
    matrices.info,
    matrices.convert,
    matrices.compress,
    matrices.svd,
    solving.solve,
    solving.scan,
    appraising.appraise,
):
    app.command(no_args_is_help=True)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"terasolve {ts.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Solve regularized linear inverse problems whose matrix is far larger than memory."""


def main(arguments: list[str] | None = None) -> None:
    """Run the command. What the user can mend is printed without a traceback."""
    logger, handler = logging.getLogger("terasolve"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", ts.TerasolveWarning)
            warnings.showwarning = lambda message, *_, **__: print(
                f"Warning: {message}", file=sys.stderr
            )
            app(arguments, prog_name="terasolve")
    except ts.TerasolveError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    finally:
        logger.removeHandler(handler)
