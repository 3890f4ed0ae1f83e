"""Everything that a job reads, opened and checked against the matrix before any work."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from terasolve import checks
from terasolve.arrays import Array
from terasolve.cluster.runner import LocalRunner
from terasolve.drivers.arguments import Reader
from terasolve.drivers.statement import RTOL
from terasolve.errors import TerasolveError
from terasolve.fingerprint import fingerprint, joint_fingerprint
from terasolve.formats.meshes import named_grid
from terasolve.formats.models import model_encoder
from terasolve.job import kinds
from terasolve.job.loading import JobFile
from terasolve.job.sources import Sources
from terasolve.job.spec import Matrix
from terasolve.job.survey import read_survey
from terasolve.job.tomography import read_paths
from terasolve.objective.penalty import Penalty
from terasolve.opening import open_matrix
from terasolve.operators.knowledge import knowledge_of
from terasolve.operators.operator import Operator
from terasolve.surveys import Survey, Tomography, readings


@dataclass(frozen=True)
class Inputs:
    A: Operator
    b: Array
    sigma: Array | None
    weights: Array | None
    survey: Survey | None
    #: For `solve`, apart from the operators that the job's own stages give it.
    options: dict[str, Any]
    paths: Tomography | None = None

    def fingerprints(self) -> dict[str, str | None]:
        """Of the matrix, the other operators and the vectors; and of any other option with files.

        The first three keep the order of format 1, so that its runs are recognised.
        """
        rest = {name: value for name, value in self.options.items() if value is not None}
        if self.survey and (self.survey.crs or self.survey._lines is not None):
            rest["survey"] = [self.survey.crs and self.survey.crs.to_wkt(), self.survey._lines]
        others = rest.pop("roughness", None), rest.pop("covariance", None)
        vectors = rest.pop("prior", None), rest.pop("drift", None), *rest.pop("bounds", ())
        return {
            "matrix": self.A._fingerprint(),
            "operators": _fingerprint([*others, *rest.pop("constraint", ())]),
            "vectors": fingerprint(
                self.b, self.sigma, self.weights, *vectors, self.A.grid._fingerprint
            ),
        } | {
            name: _fingerprint(value)
            for name, value in rest.items()
            if name not in ("sigma", "weights") and not np.isscalar(value)
        }


def _fingerprint(value: Any) -> str | None:
    if isinstance(value, Operator):
        return value._fingerprint()
    if isinstance(value, Penalty):
        return _fingerprint([value.operator, value.target])
    if isinstance(value, list):
        return joint_fingerprint(*map(_fingerprint, value))
    if scipy.sparse.issparse(value):
        return fingerprint(value.data, value.indices, value.indptr)
    return fingerprint(value) if isinstance(value, np.ndarray) else str(value)


def read_inputs(file: JobFile) -> Inputs:
    job = file.job
    sources = Sources(
        file.storage_options,
        file.path,
        decimal=job.data.decimal,
        dtype=job.matrix and job.matrix.dtype,
    )
    read, values = sources.vector, sources.values
    weights = prior = survey = paths = None
    if job.survey is not None:
        survey = read_survey(file, sources)
        survey._check_memory(None, job.cluster.memory)
        A, b, sigma = survey.A, survey.b, survey.sigma
        weights = None if job.solve.covariance else survey.weights
    elif job.tomography is not None:
        paths = read_paths(job.tomography, job.data, sources)
        A, b, sigma = paths.A, paths.b, paths.sigma
    else:
        assert job.matrix is not None
        A = _open(job.matrix, file, None if job.matrix.active is None else read(job.matrix.active))
        b, data = checks.vector("b", values(job.data.b), A.shape[0], "rows"), job.data
        b = data.scale * (b - (b.mean() if isinstance(data.offset, str) else data.offset))
        floor = None if data.sigma is None else abs(data.scale) * values(data.sigma)
        sigma = readings.errors(b, floor, data.percent)
    for ending in job.exports:
        model_encoder(ending, survey.grid if survey else A.grid)
    n = A.shape[1]
    if job.model.weights is not None:
        weights = checks.positive_vector(
            "weights", sources.model(job.model.weights, A), n, "columns"
        )
    if job.model.prior is not None:
        prior = checks.vector("prior", sources.model(job.model.prior, A), n, "columns", scalar=True)
    if job.svd is not None:
        checks.rank(job.svd.rank, A.shape)
    axes = A.grid.parts[0].names
    if isinstance(job.report.checkerboard, list) and len(job.report.checkerboard) != len(axes):
        raise TerasolveError(f"report.checkerboard needs a size for each axis: {', '.join(axes)}.")
    keys = {name: value for name, value in job.solve_keys.items() if value is not True}
    options = kinds.opened(keys, sources, A, weights) | {"sigma": sigma, "prior": prior}
    if paths:
        options |= {"prior": 1 / paths.reference, "roughness": paths.roughness}
    _check_sizes(options, Reader(A, LocalRunner(), file.storage_options), n)
    if job.model.weights is None or kinds.lends_weights(keys):
        options["weights"] = (
            None if "weights" in kinds.idle(job.outline(weights=weights)) else weights
        )
    if survey and survey.nuisance is not None:
        options["nuisance"] = survey.nuisance
    if survey and not job.compress:
        asked = {"rtol": job.solve.rtol, "refine": job.solve.refine or None}
        options |= survey._accuracy(asked, focusing=bool(job.outline().focusing))
    return Inputs(A, b, sigma, weights, survey, options, paths)


def planning(file: JobFile, A: Operator) -> dict[str, Any]:
    """The options that leave a job's stages to `solve`, if the job names none.

    Its model is held to the source's own as closely as with no plan. That cannot be done for a
    rank that is given, or for a source that is itself approximate. Under focusing, a job's rtol
    is not the model's accuracy.
    """
    job, focusing = file.job, file.job.outline().focusing
    if job.tomography:
        return {}
    if (
        job.compress
        or job.svd
        or job.solve.rank
        or knowledge_of(A).deviation
        or (focusing and job.solve.rtol)
    ):
        return {}
    rtol = job.solve.rtol or (None if job.takes_factors or focusing else RTOL)
    return {"store": file.path(job.output), "rtol": rtol}


def _check_sizes(options: dict[str, Any], reader: Reader, columns: int) -> None:
    """As `solve` will, but only after the stages before it."""
    if "bounds" in options:
        options["bounds"] = reader.bounds(options["bounds"])
    for number, penalty in enumerate(options.get("penalties", ())):
        name = f"penalties[{number}]"
        rows = reader.penalised(name, penalty.operator, np.ones((columns, 1))).shape[0]
        reader.target(name, penalty, rows)


def _open(matrix: Matrix, file: JobFile, active: Array | None) -> Operator:
    layout, options = (
        file.path(matrix.grid) if isinstance(matrix.grid, str) else matrix.grid,
        file.storage_options,
    )
    grid = named_grid(layout, active, matrix.untransformed, matrix.grid_order, options)
    source = (
        file.path(matrix.source)
        if isinstance(matrix.source, str)
        else list(map(file.path, matrix.source))
    )
    hints = matrix.model_dump(include={"key", "shape", "dtype", "order", "base"})
    return open_matrix(source, grid=grid, storage_options=options, **hints)
