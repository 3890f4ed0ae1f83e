"""What a job file may say. Keys carry the names of the Python options."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from terasolve import checks
from terasolve.cluster.memory import parse_memory
from terasolve.compression.filters import wavelet_names
from terasolve.drivers import rules
from terasolve.drivers.options import Options
from terasolve.drivers.outline import Outline, outline
from terasolve.job.kinds import KIND_OF, KINDS
from terasolve.job.tables import (
    Count,
    Finite,
    Index,
    NonNegative,
    Positive,
    Share,
    Table,
    passes,
    with_keys,
)
from terasolve.job.tomography import Paths, with_defaults
from terasolve.lowrank.svd import check_method
from terasolve.objective.penalty import Penalty
from terasolve.solvers.choice import METHODS
from terasolve.surveys.damping import kept_damping
from terasolve.surveys.physics import KEYWORDS, Physics
from terasolve.surveys.survey import check_choices

FORMAT_VERSION = 1


class Matrix(Table):
    source: str | list[str]
    key: str | Index | None = None
    shape: Annotated[list[Count], Field(min_length=2, max_length=2)] | None = None
    dtype: str | None = None
    order: Literal["C", "F"] = "C"
    base: Literal[0, 1] | None = None
    #: A shape, or a mesh file.
    grid: list[Count] | str | None = None
    grid_order: Literal["C", "F", "UBC"] | None = None
    active: str | None = None
    untransformed: list[int] = Field(default=[])


class Survey(Table):
    field: Literal["gravity", "magnetic"]
    longitude: str | None = None
    latitude: str | None = None
    easting: str | None = None
    northing: str | None = None
    upward: Finite | str | None = None
    downward: str | None = None
    crs: str | int | None = None
    topography: str | None = None
    #: Of the stations above the ground.
    height: NonNegative | str = 0.0
    clear_sensors: bool | None = None
    trend: Index | None = None
    offsets: str | None = None
    lines: str | None = None
    #: A mesh file; or else the sizes of a grid to be made.
    grid: str | None = None
    active: str | None = None
    cell: Positive | Annotated[list[Positive], Field(min_length=3, max_length=3)] | None = None
    depth: Positive | None = None
    padding: NonNegative | None = None
    growth: Annotated[float, Field(ge=1, le=3)] | None = None
    mesh: Literal["tensor", "octree"] = "tensor"
    component: str | None = None
    magnetisation: (
        Literal["vector"] | Annotated[list[Finite], Field(min_length=2, max_length=2)] | None
    ) = None
    fft: bool | None = None
    #: Of the depth weights.
    exponent: NonNegative | None = None
    intensity: Positive | None = None
    inclination: Annotated[float, Field(ge=-90, le=90)] | None = None
    declination: Annotated[float, Field(ge=-360, le=360)] | None = None

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if None not in (self.upward, self.downward):
            raise ValueError("Give the stations' heights as either upward or downward.")
        if self.active and not self.grid:
            raise ValueError("active is the mask of a mesh file, so it needs grid.")
        given = self.options()
        pair = [key for key in ("longitude", "latitude", "easting", "northing") if key in given]
        heights = given.get("upward", self.downward), self.topography, self.height
        sizes = self.cell, self.depth, self.padding, self.growth
        passes(check_choices, pair, *heights, self.grid, sizes)
        passes(Physics, self.field, {key: given[key] for key in KEYWORDS if key in given})
        return self


class Data(Table):
    b: str
    #: The data in use are scale · (b − offset).
    scale: Finite = 1.0
    offset: Finite | Literal["mean"] = 0.0
    sigma: Positive | str | None = None
    #: Of each value's size, added to sigma.
    percent: NonNegative = 0.0
    decimal: Literal[".", ","] | None = None

    @field_validator("scale")
    @classmethod
    def _is_not_zero(cls, scale: float) -> float:
        if not scale:
            raise ValueError("A scale of 0 leaves no data.")
        return scale


class Model(Table):
    weights: Positive | str | None = None
    prior: Finite | str | None = None


class Compress(Table):
    tol: Share | None = None
    keep: Annotated[float, Field(gt=0, le=1)] | None = None
    wavelet: str = "auto"

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.tol is not None and self.keep is not None:
            raise ValueError("Give either tol or keep, not both.")
        passes(checks.choice, "wavelet", self.wavelet, ["auto", "none", *wavelet_names()])
        return self


class Svd(Table):
    rank: Count | None = None
    tol: Share | None = None
    method: str = "randomized"
    pivoting: str | None = None
    seed: Index = 0
    oversampling: Index | None = None
    power_iterations: Index | None = None

    @model_validator(mode="after")
    def _has_a_size(self) -> Self:
        if self.rank is None and self.tol is None:
            raise ValueError("Give a rank, or a tol to find the rank from.")
        passes(
            check_method,
            self.method,
            self.pivoting,
            self.tol,
            self.oversampling,
            self.power_iterations,
        )
        return self


#: The keys of [solve]: every option that no other table holds, and that a job does not set itself.
_KEYS = {
    name: KINDS[kind].key
    for name, kind in KIND_OF.items()
    if KINDS[kind].key is not None and name not in Data.model_fields | Model.model_fields
}
if TYPE_CHECKING:

    class Solve(Table):
        def __getattr__(self, key: str) -> Any: ...

else:
    Solve = with_keys("Solve", Table, _KEYS)


class Report(Table):
    title: str = "Inversion"
    notes: str = ""
    #: The model's quantity and unit.
    label: str = ""
    #: Whether to run a checkerboard test, or the cells along its squares.
    checkerboard: bool | Count | list[Count] = True
    #: Of a survey: the share of its stations or lines that a second solve is to predict.
    holdout: Share | Literal[False] | None = None


class Cluster(Table):
    kind: Literal["auto", "local", "scheduler", "gateway", "jobqueue"] = "auto"
    address: str | None = None
    workers: Count | None = None
    memory: str | None = None
    #: For jobqueue: which batch system.
    system: Literal["slurm", "pbs", "sge", "lsf", "htcondor", "oar", "moab"] = "slurm"
    #: Passed on to the class that makes the cluster.
    options_: dict[str, Any] = Field(default={}, alias="options")

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.memory is not None:
            passes(parse_memory, self.memory)
        if self.address is not None and self.kind in ("local", "jobqueue"):
            raise ValueError(f"A {self.kind} cluster is started by the job, so it has no address.")
        return self


class Job(Table):
    format_version: int
    output: str
    keep_runs: Count | None = None
    #: Formats to write the model in, beside .npy.
    exports: list[Literal["csv", "nc", "vtr", "vtk", "vtu", "mod"]] = Field(default=[])
    matrix: Matrix | None = None
    survey: Survey | None = None
    tomography: Paths | None = None
    data: Data
    model: Model = Model()
    compress: Compress | None = None
    svd: Svd | None = None
    solve: Solve = Solve()
    report: Report = Report()
    cluster: Cluster = Cluster()
    storage_options: dict[str, Any] | None = Field(default=None, repr=False)

    @model_validator(mode="before")
    @classmethod
    def _with_defaults(cls, content: Any) -> Any:
        return with_defaults(content)

    @field_validator("format_version")
    @classmethod
    def _is_known(cls, version: int) -> int:
        if version != FORMAT_VERSION:
            raise ValueError(f"This terasolve reads version {FORMAT_VERSION}, not {version}.")
        return version

    @property
    def solve_keys(self) -> dict[str, Any]:
        """The keys of [solve] that ask for something, and any that a survey implies."""
        return self._stated_keys | self.implied_keys

    @property
    def implied_keys(self) -> dict[str, str]:
        """The keys that a survey adds to [solve]: its damping, if `solve` would leave that out."""
        return kept_damping(self._options(self._stated_keys)) if self.survey else {}

    @property
    def _stated_keys(self) -> dict[str, Any]:
        return {k: v for k, v in self.solve if v is not None and v is not False and v != []}

    @property
    def _detrends(self) -> bool:
        return bool(self.survey and (self.survey.trend is not None or self.survey.offsets))

    def outline(self, **opened: Any) -> Outline:
        """Names of files stand in for the options that are not given here."""
        return outline(self._options(self.solve_keys, **opened))

    def _options(self, keys: dict[str, Any], **opened: Any) -> Options:
        given = keys | {"sigma": self.data.sigma, **self.model.options(), **opened}
        if self._detrends:
            given["nuisance"] = "trend"
        given["penalties"] = [
            Penalty(term.operator, weight=term.weight, norm=term.norm, target=term.target)
            for term in self.solve.penalties or ()
        ]
        return Options.of(given | {"factors": self._factors_for(self.solve.method) or None})

    @property
    def takes_factors(self) -> bool:
        return self._factors_for(self.outline().method)

    def _factors_for(self, method: str | None) -> bool:
        return method in METHODS and "factors" in METHODS[method].accepts and not self.solve.rank

    @model_validator(mode="after")
    def _stages_fit_together(self) -> Self:
        solve = self.solve
        if [self.matrix, self.survey, self.tomography].count(None) != 2:
            raise ValueError("Give either a [matrix] table or a [survey] table, or [tomography].")
        weights = [solve.damping, solve.smoothing, *(term.weight for term in solve.penalties or ())]
        trusting = {*weights, solve.truncation} & set(rules.NEED_SIGMA)
        if (trusting or solve.outliers) and self.data.sigma is None:
            raise ValueError("[solve] needs the noise level, so add sigma to [data].")
        unplanned = passes(lambda: self.takes_factors) and self.compress is not None
        if (unplanned or solve.preconditioner) and self.svd is None:
            raise ValueError("[solve] uses low-rank factors, so add an [svd] table.")
        if self.report.holdout and self.matrix is not None:
            raise ValueError("holdout is for the stations of a [survey].")
        if self.survey and self.survey.fft and (self.compress or self.svd):
            raise ValueError("By FFT no rows are stored, so drop fft, or [compress] and [svd].")
        if solve.nuisance and self._detrends:
            raise ValueError("Give either nuisance, or the survey's trend and offsets.")
        if solve.refine and self.compress is None and self.survey is None:
            raise ValueError("Without [compress] the model is the source's own, so drop refine.")
        return self
