"""The ``terasolve`` command: words in, calls out."""

from typing import Annotated

import typer

import terasolve as ts
from terasolve.cli import appraising, demo, matrices, running, solving
from terasolve.cli.logs import reporting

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
    matrices.kronecker,
    solving.solve,
    solving.scan,
    appraising.appraise,
    running.run,
    running.verify,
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
    with reporting():
        app(arguments, prog_name="terasolve")
