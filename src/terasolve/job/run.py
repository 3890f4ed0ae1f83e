"""`run`: a job from its source to a model, figures and a report."""

import io
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any, Literal, overload

import numpy as np
from distributed import Client

from terasolve.arrays import Array
from terasolve.cluster.forecast import Forecast
from terasolve.errors import TerasolveError, collected_warnings
from terasolve.facts import Described
from terasolve.formats.outlines import recording_shapes
from terasolve.job.clusters import cluster_for
from terasolve.job.forecast import forecast_job
from terasolve.job.history import MODEL, new_run
from terasolve.job.inputs import read_inputs
from terasolve.job.loading import load_job
from terasolve.job.stages import Stages
from terasolve.store.chunks import Json
from terasolve.store.location import Location, PathLike, StorageOptions
from terasolve.store.secrets import scrubbed


@dataclass(frozen=True, repr=False, eq=False)
class Run(Described):
    """A finished run of a job.

    Attributes
    ----------
    folder : str
        Where its model, figures, report and record are.
    x : array of shape (n,)
    converged : bool
        If not, ``latest`` was left where it was.
    record : dict
        The content of ``record.json``.
    """

    folder: str
    x: Array
    converged: bool
    record: Json

    def _facts(self) -> dict[str, str]:
        stages = {
            name: "unchanged" if stage["skipped"] else f"{stage['seconds']:.1f} s"
            for name, stage in self.record["stages"].items()
        }
        return {"folder": self.folder, **self.record["stages"]["solve"]["facts"], **stages}


@overload
def run(
    job: PathLike | Mapping[str, Any], *, dry_run: Literal[False] = ..., **options: Any
) -> Run: ...
@overload
def run(job: PathLike | Mapping[str, Any], *, dry_run: bool, **options: Any) -> Run | Forecast: ...
def run(  # type: ignore[misc]
    job: PathLike | Mapping[str, Any],
    *,
    client: Client | None = None,
    storage_options: StorageOptions = None,
    dry_run: bool = False,
) -> Run | Forecast:
    """Run a job. Stages whose inputs have not changed are skipped, and interrupted ones taken up.

    Parameters
    ----------
    job : path, URL or dict
        A TOML job file, or its content. A dict's relative paths start from the working directory.
    client : distributed.Client, optional
        In place of the job's ``[cluster]``.
    storage_options : dict, optional
        For a job file at a URL, and for the job's own URLs if it has none.
    dry_run : bool
        Check the job, write nothing to its output, and return a `Forecast` of a first run.

    Examples
    --------
    >>> np.save("G.npy", np.eye(2)), np.save("b.npy", [2.0, 4.0])
    (None, None)
    >>> job = {"format_version": 1, "output": "out", "matrix": {"source": "G.npy"}}
    >>> run(job | {"data": {"b": "b.npy"}, "solve": {"damping": 1}}).x
    array([1., 2.])
    """
    file = load_job(job, storage_options)
    if dry_run:
        inputs, spec = read_inputs(file), file.job.cluster
        with cluster_for(spec) if client is None else nullcontext(client) as running:
            return forecast_job(file, inputs, {"client": running, "memory": spec.memory})
    with new_run(Location.of(file.path(file.job.output), file.storage_options)) as history:
        stages = Stages(file, history)
        record = stages.record
        try:
            shapes = recording_shapes(history.root / "shapes.json")
            with collected_warnings(record["warnings"]), shapes:
                files = stages.work(client)
            converged = record["stages"]["solve"]["converged"]
            record["status"] = "complete" if converged else "not converged"
            history.write(stages.finished(), files)
        except BaseException as error:
            cause = scrubbed(f"{type(error).__name__}: {error}", file.storage_options)
            record.update(
                status="failed" if isinstance(error, Exception) else "interrupted", error=cause
            )
            with suppress(TerasolveError):
                history.write(stages.finished(), {})
            raise
        if converged:
            history.publish()
        if file.job.keep_runs is not None:
            history.prune(file.job.keep_runs)
    model = files[MODEL]
    assert isinstance(model, bytes)
    return Run(str(history.folder), np.load(io.BytesIO(model)), converged, record)
