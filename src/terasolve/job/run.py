"""`run`: a job from its source to a model, figures and a report."""

import io
import platform
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any, Literal, overload

import numpy as np
from distributed import Client

from terasolve.arrays import Array
from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.forecast import Forecast
from terasolve.cluster.progress import logger
from terasolve.compression.compress import compress
from terasolve.compression.operator import Compressed
from terasolve.errors import TerasolveError, collected_warnings, warn
from terasolve.facts import Described
from terasolve.fingerprint import fingerprint, joint_fingerprint
from terasolve.formats.models import model_encoder, ubc_mesh
from terasolve.job.clusters import cluster_for
from terasolve.job.forecast import forecast_job
from terasolve.job.history import History, new_run
from terasolve.job.inputs import Inputs, read_inputs
from terasolve.job.loading import JobFile, load_job
from terasolve.job.spec import FORMAT_VERSION
from terasolve.lowrank.svd import svd
from terasolve.opening import open_matrix
from terasolve.operators.lowrank import LowRank
from terasolve.operators.operator import Operator
from terasolve.operators.verify import verify
from terasolve.report import page
from terasolve.solvers.appraisal import Recovery, checkerboard
from terasolve.solvers.solution import Solution
from terasolve.solvers.solve import solve
from terasolve.store.chunks import Json
from terasolve.store.location import Location, PathLike, StorageOptions
from terasolve.store.secrets import scrubbed

_PACKAGES = ("terasolve", "numpy", "scipy", "dask", "distributed", "zarr", "numba")
_MODEL = "model.npy"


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
            return forecast_job(file.job, inputs, {"client": running, "memory": spec.memory})
    with new_run(Location.of(file.path(file.job.output), file.storage_options)) as history:
        stages = _Stages(file, history)
        record = stages.record
        try:
            with collected_warnings(record["warnings"]):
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
    return Run(str(history.folder), np.load(io.BytesIO(files[_MODEL])), converged, record)


class _Stages:
    def __init__(self, file: JobFile, history: History) -> None:
        self.file, self.job, self.history = file, file.job, history
        self.where: dict[str, Any] = {"memory": self.job.cluster.memory}
        # The launcher's options and the storage options are left out, since they may hold secrets.
        options = self.job.model_dump(exclude={"storage_options": True, "cluster": {"options_"}})
        self.record: Json = {
            "format_version": FORMAT_VERSION,
            "run": history.name,
            "status": "running",
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "versions": {"python": platform.python_version(), **{n: version(n) for n in _PACKAGES}},
            "options": _without_secrets(options),
            "key": None,
            "stages": {},
            "warnings": [],
        }

    def finished(self) -> Json:
        self.record["finished"] = datetime.now(UTC).isoformat(timespec="seconds")
        return self.record

    def work(self, client: Client | None) -> dict[str, bytes]:
        """The files of this run."""
        inputs = read_inputs(self.file)
        A, known = inputs.A, inputs.fingerprints()
        self.record["inputs"] = known
        self.record["matrix"] = A._facts()
        with cluster_for(self.job.cluster) if client is None else nullcontext(client) as running:
            self.where["client"] = running
            M = self._compress(inputs)
            S = self._svd(M)
            options = self.job.model_dump(include={"compress", "svd", "solve", "report", "exports"})
            stores = [part._fingerprint() for part in (M, S) if part is not None and part is not A]
            key = joint_fingerprint(
                *known.values(), *stores, fingerprint(options, version("terasolve"))
            )
            self.record["key"] = key
            if key is not None and (earlier := self.history.reusable(key)) is not None:
                return self._repeat(*earlier)
            solution = self._solve(inputs, M, S)
            board = self._checkerboard(inputs, M, S, solution)
            with self._stage("figures"):
                figures = page.figures(
                    solution,
                    S,
                    board,
                    inputs.b,
                    inputs.sigma,
                    inputs.weights,
                    self._predicted(A if self.job.solve.refine else M, solution),
                    self.job.report.label,
                    inputs.stations,
                )
        files = {
            f"model.{ending}": model_encoder(ending, A.grid)(solution.x, A.grid, "model")
            for ending in ["npy", *self.job.exports]
        }
        if "mod" in self.job.exports:
            files["model.msh"] = ubc_mesh(A.grid)
        report = page.report(self.job.report.title, self.job.report.notes, self.record, figures)
        pictures = {f"figures/{name}.png": content for name, content in figures.items()}
        return {**files, "report.html": report.encode(), **pictures}

    @contextmanager
    def _stage(self, name: str) -> Iterator[Json]:
        stage: Json = {"skipped": False}
        logger.info("%s: started", name, extra={"stage": name})
        started = time.monotonic()
        yield stage
        stage["seconds"] = round(time.monotonic() - started, 3)
        self.record["stages"][name] = stage
        outcome = "unchanged" if stage["skipped"] else f"done in {stage['seconds']:.1f} s"
        logger.info("%s: %s", name, outcome, extra={"stage": name, "seconds": stage["seconds"]})

    def _compress(self, inputs: Inputs) -> Operator:
        if self.job.compress is None:
            return inputs.A
        with self._stage("compress") as stage:
            store, options = self._store("M.zarr")
            M: Compressed = compress(
                inputs.A,
                store,
                weights=inputs.weights,
                **options,
                **self.job.compress.options(),
                **self.where,
            )
            read = M._store.manifest["rows_read"]
            stage.update(
                skipped=not read, rows_read=read, error=M.error, ratio=M.ratio, facts=M._facts()
            )
        return M

    def _svd(self, M: Operator) -> LowRank | None:
        if self.job.svd is None:
            return None
        with self._stage("svd") as stage:
            (store, options), before = self._store("S.zarr"), None
            with suppress(TerasolveError):
                found = open_matrix(store, **options)
                fits = isinstance(found, LowRank) and (found.shape[1], found.dtype) == (
                    M.shape[1],
                    M.dtype,
                )
                if fits and not verify(store, client=self.where["client"], **options):
                    before = found
            start = before if self.job.svd.method == "randomized" else None
            S: LowRank = svd(
                M, store, start=start, **options, **self.job.svd.options(), **self.where
            )
            assert S._store is not None
            same = (
                before is not None
                and before._store is not None
                and before._store.manifest == S._store.manifest
            )
            stage.update(
                skipped=same,
                warm_start=start is not None and not same,
                error=S.error,
                passes=S.passes,
                facts=S._facts(),
            )
        return S

    def _solve(self, inputs: Inputs, M: Operator, S: LowRank | None) -> Solution:
        spec = self.job.solve
        with self._stage("solve") as stage:
            folder, options = self._store("unfinished")
            used = [inputs.A if spec.refine else M, M, inputs.roughness]
            known = all(part._fingerprint() for part in used if isinstance(part, Operator))
            r: Solution = solve(
                M,
                inputs.b,
                preconditioner=S if spec.preconditioner else None,
                refine=inputs.A if spec.refine else None,
                factors=S if spec.takes_factors else None,
                checkpoint=folder if known else None,
                **options,
                method=spec.method,
                **inputs.solve_options(self.job),
                **self.where,
            )
            names = (
                "converged",
                "damping",
                "smoothing",
                "chi2",
                "chi2_from",
                "model_error",
                "iterations",
                "passes",
            )
            stage.update(
                {name: getattr(r, name) for name in names},
                outliers=r.outliers.tolist(),
                facts=r._facts(),
            )
        return r

    def _checkerboard(
        self, inputs: Inputs, M: Operator, S: LowRank | None, r: Solution
    ) -> Recovery | None:
        size, spec = self.job.report.checkerboard, self.job.solve
        linear = spec.norm == spec.smoothing_norm == 2 and spec.chosen_method != "irls"
        if size is False or not (r.converged and linear):
            return None
        with self._stage("checkerboard") as stage:
            board = checkerboard(
                M,
                size=None if size is True else size,
                damping=r.damping,
                smoothing=r.smoothing,
                sigma=inputs.sigma,
                weights=inputs.weights,
                roughness=inputs.roughness,
                preconditioner=S if spec.preconditioner else None,
                factors=S if spec.takes_factors else None,
                truncation=r.truncation,
                rank=spec.rank,
                coupling=spec.coupling,
                constraint=inputs.constraint,
                covariance=inputs.covariance,
                drift=inputs.drift,
                method=None if spec.bounds else spec.chosen_method,
                **self.where,
            )
            stage["correlation"] = board.correlation
        return board

    def _predicted(self, M: Operator, solution: Solution) -> Array:
        runner = choose_runner(**self.where)
        return M._passes(runner, resident=0).forward(solution.x[:, None])[:, 0]

    def _repeat(self, earlier: Json, files: dict[str, bytes]) -> dict[str, bytes]:
        """Nothing has changed, so this run's results are the last one's."""
        for name, stage in earlier["stages"].items():
            self.record["stages"].setdefault(name, {**stage, "skipped": True, "seconds": 0.0})
        self.record["same_as"] = earlier.get("same_as", earlier["run"])
        for message in earlier["warnings"]:
            if message not in self.record["warnings"]:
                warn(message)
        logger.info("solve: unchanged since %s", self.record["same_as"], extra={"stage": "solve"})
        return files

    def _store(self, name: str) -> tuple[str, dict[str, Any]]:
        return (self.history.root / name).url, {"storage_options": self.file.storage_options}


def _without_secrets(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_secrets(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(_without_secrets, value))
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)  # JSON has no infinity.
    return scrubbed(value) if isinstance(value, str) else value
