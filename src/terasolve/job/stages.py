"""The stages of a job, and the record that they keep."""

import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import numpy as np
from distributed import Client

from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.progress import logger
from terasolve.compression.compress import compress
from terasolve.compression.operator import Compressed
from terasolve.drivers.appraisal import Recovery, checkerboard
from terasolve.drivers.options import Options
from terasolve.drivers.outline import outline
from terasolve.drivers.solution import Solution
from terasolve.drivers.solve import solve
from terasolve.errors import InfrastructureError, TerasolveError, if_usable, muted_warnings, warn
from terasolve.fingerprint import fingerprint, joint_fingerprint
from terasolve.formats.models import companions, model_encoder
from terasolve.job.clusters import cluster_for
from terasolve.job.history import Files, History
from terasolve.job.inputs import Inputs, planning, read_inputs
from terasolve.job.kinds import KIND_OF, idle
from terasolve.job.loading import JobFile
from terasolve.job.record import as_in_format_1, without_secrets
from terasolve.job.spec import FORMAT_VERSION
from terasolve.job.warm_start import last_model_to_start_from
from terasolve.lowrank.svd import svd
from terasolve.objective.losses import Gaussian, Leading, Range, Square
from terasolve.opening import open_matrix
from terasolve.operators.adding_sums import lacks_row_sums, with_row_sums
from terasolve.operators.lowrank import LowRank
from terasolve.operators.operator import Operator
from terasolve.operators.verify import damage
from terasolve.report import page
from terasolve.store.chunks import Json
from terasolve.store.location import asking_once
from terasolve.surveys.piling import check_piling
from terasolve.surveys.survey import HOLDOUT
from terasolve.surveys.vectors import by_suffix

_PACKAGES = ("terasolve", "numpy", "scipy", "dask", "distributed", "zarr", "numba")
#: The losses under which the model is linear in the data.
_LINEAR = (Square, Gaussian, Leading, Range)
#: What the record says of a stage that had nothing to do.
_SKIPPED = {"skipped": True, "seconds": 0.0, "rows_read": 0, "warm_start": False}


class Stages:
    def __init__(self, file: JobFile, history: History) -> None:
        self.file, self.job, self.history = file, file.job, history
        self.where: dict[str, Any] = {"memory": self.job.cluster.memory}
        # The launcher's options and the storage options are left out, since they may hold secrets.
        options = self.job.model_dump(exclude={"storage_options": True, "cluster": {"options_"}})
        options["solve"] = self.job.solve.options()
        self.record: Json = {
            "format_version": FORMAT_VERSION,
            "run": history.name,
            "status": "running",
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "versions": {"python": platform.python_version(), **{n: version(n) for n in _PACKAGES}},
            "options": without_secrets(options),
            "key": None,
            "stages": {},
            "warnings": [],
        }

    def finished(self) -> Json:
        self.record["finished"] = datetime.now(UTC).isoformat(timespec="seconds")
        return self.record

    def work(self, client: Client | None) -> Files:
        """The files of this run."""
        with asking_once():
            inputs = read_inputs(self.file)
            A, self.record["inputs"] = inputs.A, inputs.fingerprints()
        self.record["matrix"], self.record["space"] = A._facts(), A.grid._fingerprint
        if survey := inputs.survey:
            self.record["survey"] = survey._facts()
        if paths := inputs.paths:
            self.record["survey"] = paths._facts()
        tables = {"M.zarr": self.job.compress, "S.zarr": self.job.svd}
        names = [name for name, table in tables.items() if table is not None]
        if earlier := self._earlier(list(map(self.history.content, names))):
            return self._repeat(inputs, *earlier)
        with cluster_for(self.job.cluster) if client is None else nullcontext(client) as running:
            self.where["client"] = running
            M = self._compress(inputs)
            S = self._svd(M)
            stores = [part._fingerprint() for part in (M, S) if part is not None and part is not A]
            if earlier := self._earlier(stores):
                return self._repeat(inputs, *earlier)
            solution = self._solve(inputs, M, S)
            if survey:
                check_piling(solution.x, inputs.options.get("prior"), survey.grid, survey.stations)
            if solution.plan and solution.plan.compressed:
                store, storage = self._store("M.zarr")
                M = open_matrix(store, **storage)
            board = self._checkerboard(inputs, M, S, solution)
            self._hold_out(inputs, M, S, solution)
            cells = survey.grid if survey else A.grid
            models = by_suffix(solution.x, cells)
            with self._stage("figures"):
                figures = page.figures(
                    replace(solution, x=np.resize(models[""], solution.x.shape)),
                    S,
                    board,
                    inputs.b,
                    inputs.sigma,
                    inputs.weights,
                    solution.predicted,
                    self.job.report.label or (survey._physics.label if survey else ""),
                    survey.stations if survey else None,
                    paths=paths,
                )
        crs = survey.crs if survey else None
        files = {
            f"model{suffix}.{ending}": model_encoder(ending, cells, crs)(values, cells, "model")
            for ending in self.job.exports
            for suffix, values in models.items()
        }
        files["model.npy"] = model_encoder("npy", A.grid)(solution.x, A.grid, "model")
        if paths:
            files["velocity.csv"] = paths.csv(solution).encode()
        files |= {f"model.{k}": v for k, v in companions(self.job.exports, cells, crs).items()}
        report = page.report(self.job.report.title, self.job.report.notes, self.record, figures)
        pictures = {f"figures/{name}.png": content for name, content in figures.items()}
        return {**files, "report.html": report.encode(), **pictures}

    def _earlier(self, stores: list[str | None]) -> tuple[Json, Files] | None:
        """The latest run, if it had these inputs and options, and stores with these contents."""
        options = self.job.model_dump(include={"compress", "svd", "report", "exports"})
        if self.job.matrix is not None:
            del options["report"]["holdout"]  # So that a job of format 1 keeps its key.
        options["solve"] = as_in_format_1(self.job.solve.options() | self.job.implied_keys)
        known = *self.record["inputs"].values(), *stores
        self.record["key"] = joint_fingerprint(*known, fingerprint(options, version("terasolve")))
        return self.history.reusable(self.record["key"])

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
            if self._needs_row_sums(inputs) and lacks_row_sums(M):
                lacking = int(M._lacks_sums().sum())
                M = with_row_sums(M, inputs.A, choose_runner(**self.where))
                read += 0 if lacks_row_sums(M) else lacking
            self.history.stores["M.zarr"] = M._store.manifest
            stage.update(
                skipped=not read, rows_read=read, error=M.error, ratio=M.ratio, facts=M._facts()
            )
        return M

    def _needs_row_sums(self, inputs: Inputs) -> bool:
        """Whether a prior would meet M's error. A solve that refines takes its image from A."""
        prior = inputs.options.get("prior")
        return prior is not None and bool(np.any(prior)) and not self.job.solve.refine

    def _svd(self, M: Operator) -> LowRank | None:
        if self.job.svd is None:
            return None
        with self._stage("svd") as stage:
            (store, options), before = self._store("S.zarr"), None
            with if_usable():
                found = open_matrix(store, **options)
                fits = (found.shape[1], found.dtype) == (M.shape[1], M.dtype)
                if isinstance(found, LowRank) and fits and (old := found._store):
                    whole = self.history.untouched("S.zarr", old.manifest)
                    runner = choose_runner(self.where["client"])
                    before = None if damage(old.root, old.manifest, runner, whole) else found
            start = before if self.job.svd.method == "randomized" else None
            S: LowRank = svd(
                M, store, start=start, **options, **self.job.svd.options(), **self.where
            )
            assert S._store is not None
            self.history.stores["S.zarr"] = S._store.manifest
            same = (
                before is not None
                and before._store is not None
                and before._store.manifest["generation"] == S._store.manifest["generation"]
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
        with self._stage("solve") as stage:
            folder, storage = self._store("unfinished")
            known = all([*self.record["inputs"].values(), M._fingerprint()])
            planned = planning(self.file, M)
            options = self._options(inputs, S, checkpoint=folder if known else None, **planned)
            # A plan's rank is not known yet, but any will do for the outline.
            ranked = options | ({"rank": 1} if planned and self.job.takes_factors else {})
            given = Options.of(ranked)
            form = outline(given, low_rank=isinstance(M, LowRank))
            if "checkpoint" in idle(form):
                del options["checkpoint"]
            start = last_model_to_start_from(self.history, inputs, given, form)
            options |= {} if start is None else {"x0": start}
            r: Solution = solve(M, inputs.b, **options, **storage)
            names = (
                "converged",
                "method",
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
                warm_start=start is not None,
                penalties=[penalty.weight for penalty in r.penalties],
                outliers=r.outliers.tolist(),
                facts=r._facts(),
            )
            if r.plan is not None:
                stage["plan"] = {n: getattr(r.plan, n) for n in ("rtol", "tol", "rank", "choices")}
        return r

    def _options(self, inputs: Inputs, S: LowRank | None, **more: Any) -> dict[str, Any]:
        own = {"source": inputs.A, "factors": S}
        asked = {k: own[KIND_OF[k]] for k, value in self.job.solve_keys.items() if value is True}
        asked["factors"] = S if self.job.takes_factors else None
        return {**asked, **inputs.options, **self.where, **more}

    def _checkerboard(
        self, inputs: Inputs, M: Operator, S: LowRank | None, r: Solution
    ) -> Recovery | None:
        """With the terms of the solve at its weights. A recovery is of changes, so no target."""
        size, form = self.job.report.checkerboard, self.job.outline()
        if size is False or not r.converged:
            return None
        losses = [form.loss, *(term.loss for term in form.terms if term.name != "bounds")]
        if form.focusing or not all(isinstance(loss, _LINEAR) for loss in losses):
            facts = self.record["stages"]["solve"]["facts"]
            facts["checkerboard"] = "left out, since the model is not linear in the data"
            return None
        chosen = {n: getattr(r, n) for n in ("damping", "smoothing", "truncation", "method")}
        chosen |= {"rank": r.plan.rank} if r.plan else {}
        penalties = [replace(penalty, target=0) for penalty in r.penalties]
        options = self._options(inputs, S, penalties=penalties, **chosen)
        unused = ["prior", "outliers", "refine", "rtol", "max_iterations", "x0"]
        if self.job.solve.bounds:
            unused += ["bounds", "method", "coupling", "inner"]
        options = {name: value for name, value in options.items() if name not in unused}
        with self._stage("checkerboard") as stage:
            with muted_warnings():  # They would be read as doubts about the real model.
                test = inputs.paths._checkerboard if inputs.paths else checkerboard
                board = test(M, size=None if size is True else size, **options)
            if not board.solution.converged:
                warn("The checkerboard test did not converge, so it may show too little.")
            stage["correlation"] = board.correlation
        return board

    def _hold_out(self, inputs: Inputs, M: Operator, S: LowRank | None, r: Solution) -> None:
        survey, share = inputs.survey or inputs.paths, self.job.report.holdout
        if not (survey and r.converged) or share is False or (not share and survey._too_few):
            return
        options = self._options(inputs, S, **({"rank": r.plan.rank} if r.plan else {}))
        try:
            with self._stage("holdout") as stage:
                found = survey._held_out(M, options, r, share or HOLDOUT)
                stage.update({name: getattr(found, name) for name in ("rms", "spread", "chi2")})
                stage["facts"] = found._facts()
        except InfrastructureError:
            raise
        except TerasolveError as error:  # The model itself is finished, and is not to be lost.
            warn(f"No readings were held out. {error}")

    def _repeat(self, inputs: Inputs, earlier: Json, files: Files) -> Files:
        """Nothing has changed, so this run's results are the last one's."""
        for name, stage in earlier["stages"].items():
            unchanged = {key: value for key, value in _SKIPPED.items() if key in stage}
            self.record["stages"].setdefault(name, stage | unchanged)
        self.record["same_as"] = earlier.get("same_as", earlier["run"])
        # An option may have no effect, and so leave the key as it was.
        kept = [message for message in earlier["warnings"] if " has no effect: " not in message]
        for message in [*kept, *self.job.outline(weights=inputs.options.get("weights")).idle]:
            if message not in self.record["warnings"]:
                warn(message)
        logger.info("solve: unchanged since %s", self.record["same_as"], extra={"stage": "solve"})
        return files

    def _store(self, name: str) -> tuple[str, dict[str, Any]]:
        return (self.history.root / name).url, {"storage_options": self.file.storage_options}
