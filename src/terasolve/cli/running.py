"""The commands for unattended work."""

from typing import Annotated

import typer

import terasolve as ts
from terasolve.cli import options
from terasolve.cli.logs import NOT_CONVERGED, logger, use_json_lines
from terasolve.cli.options import connected, show


def run(
    job: Annotated[str, typer.Argument(help="A TOML job file: a path or URL.")],
    json_logs: Annotated[
        bool, typer.Option("--json-logs", help="Log JSON lines, and print nothing else.")
    ] = False,
    storage_options: options.StorageOptions = None,
    client: options.Client = None,
    dry_run: options.DryRun = False,
) -> None:
    """Run a job file, from source to model, figures and report."""
    from terasolve.cli.files import parsed_storage_options

    if json_logs:
        use_json_lines()
    with connected(client) as given:
        storage = parsed_storage_options(storage_options)
        done = ts.run(job, client=given, storage_options=storage, dry_run=dry_run)
    if isinstance(done, ts.Forecast):
        for name, stage in {**done.stages, "in all": done}.items():
            show(f"{name} (dry run)", stage._facts())
        return
    if json_logs:
        logger.info(done.record["status"], extra={"folder": done.folder})
    else:
        show(done.record["status"], done._facts())
    if not done.converged:
        raise typer.Exit(NOT_CONVERGED)


def verify(
    store: Annotated[str, typer.Argument(help="A store that terasolve wrote.")],
    storage_options: options.StorageOptions = None,
    client: options.Client = None,
) -> None:
    """Check every checksum of a store, and name the damaged blocks."""
    from terasolve.cli.files import parsed_storage_options

    with connected(client):
        damaged = ts.verify(store, storage_options=parsed_storage_options(storage_options))
    print("\n".join(damaged) or "Every checksum is right.")
    if damaged:
        raise ts.InfrastructureError(
            f"{len(damaged):,} chunk(s) are damaged. "
            "Run the command or the job that wrote the store again."
        )
