"""The ``terasolve`` command: words in, calls out."""

import ast
import functools
import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

import terasolve as ts
from terasolve.cli.logs import reporting

#: The module that has each command's function. Only that of the command in use is imported.
COMMANDS = {
    "demo": "demo",
    "info": "matrices",
    "convert": "matrices",
    "compress": "matrices",
    "svd": "matrices",
    "kronecker": "matrices",
    "solve": "solving",
    "scan": "solving",
    "appraise": "appraising",
    "run": "running",
    "verify": "running",
}
_Plain = functools.partial(
    typer.Typer, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)


def function_of(command: str) -> Callable[..., None]:
    module = importlib.import_module(f"{__name__}.{COMMANDS[command]}")
    function: Callable[..., None] = getattr(module, command)
    return function


@functools.cache
def _docstrings(module: str) -> dict[str, str | None]:
    """Those of a module's functions, read without running it."""
    body = ast.parse(Path(__file__).with_name(f"{module}.py").read_bytes()).body
    return {f.name: ast.get_docstring(f) for f in body if isinstance(f, ast.FunctionDef)}


class _Commands(TyperGroup):
    """Lists stand-ins that have only a name and a summary, and runs the real commands."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        for name, module in COMMANDS.items():
            self.add_command(TyperCommand(name, help=_docstrings(module)[name]))

    def resolve_command(self, ctx: Any, args: list[str]) -> tuple[str | None, Any, list[str]]:
        name, _, rest = super().resolve_command(ctx, args)
        if name is None:
            return None, None, rest
        single = _Plain()
        single.command(no_args_is_help=True)(function_of(name))
        return name, typer.main.get_command(single), rest


app = _Plain(cls=_Commands, no_args_is_help=True)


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
