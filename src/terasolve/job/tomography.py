"""The [tomography] table: station pairs, from which the matrix is computed."""

from typing import Any, Literal

from terasolve.job.sources import Sources
from terasolve.job.tables import Positive, Table
from terasolve.surveys.tomography import Tomography, default_rule

_ENDS = ("longitude1", "latitude1", "longitude2", "latitude2")


class Paths(Table):
    longitude1: str
    latitude1: str
    longitude2: str
    latitude2: str
    #: What b of [data] holds.
    data: Literal["times", "velocities"]
    cell: Positive | None = None
    extent: Literal["regional", "global"] = "regional"
    reference: Positive | None = None


def with_defaults(job: Any) -> Any:
    """A job file's content, with the keys of [solve] that a tomography implies."""
    if not isinstance(job, dict) or job.get("tomography") is None:
        return job
    solve, data, model = (job.get(name, {}) for name in ("solve", "data", "model"))
    if not all(isinstance(table, dict) for table in (solve, data, model)):
        return job
    if "roughness" in solve or "prior" in model or data.get("offset"):
        raise ValueError("A [tomography] sets its own roughness and prior, and takes no offset.")
    own = {"smoothing": default_rule(data.get("sigma")), "damping": 0.0, "rtol": 1e-4}
    return job | {"solve": own | solve}


def read_paths(table: Paths, data: Any, sources: Sources) -> Tomography:
    keys: dict[str, Any] = {key: sources.column(getattr(table, key)) for key in _ENDS}
    keys[table.data] = data.scale * sources.column(data.b)
    keys["sigma"] = None if data.sigma is None else abs(data.scale) * sources.column(data.sigma)
    sizes = table.model_dump(include={"cell", "extent", "reference"})
    return Tomography(**keys, **sizes, percent=data.percent)
