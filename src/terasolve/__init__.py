"""Regularized linear inverse problems whose matrix is far larger than memory."""

import importlib as _importlib
import sys as _sys
import typing as _typing
from functools import partial as _partial

if _typing.TYPE_CHECKING:
    from terasolve import problems, surveys
    from terasolve.cluster.forecast import Forecast
    from terasolve.compression.compress import compress
    from terasolve.compression.operator import Compressed
    from terasolve.drivers import appraisal
    from terasolve.drivers.scan import scan
    from terasolve.drivers.solution import Solution, open_solution
    from terasolve.drivers.solve import solve
    from terasolve.errors import InfrastructureError, TerasolveError, TerasolveWarning
    from terasolve.formats.meshes import read_grid
    from terasolve.formats.model_input import read_model
    from terasolve.formats.models import write_model
    from terasolve.formats.vectors import read_vector
    from terasolve.job.run import Run, run
    from terasolve.lowrank.kronecker import kronecker
    from terasolve.lowrank.svd import svd
    from terasolve.objective.penalty import Penalty
    from terasolve.opening import open_matrix
    from terasolve.operators.convert import convert
    from terasolve.operators.kronecker import Kronecker
    from terasolve.operators.lowrank import LowRank
    from terasolve.operators.operator import Operator
    from terasolve.operators.sources import from_rows
    from terasolve.operators.stack import hstack, vstack
    from terasolve.operators.verify import verify
    from terasolve.report import plot
    from terasolve.spaces.grid import Grid
    from terasolve.spaces.mesh import Mesh
    from terasolve.spaces.roughness import roughness

    __version__: str

#: Where each name comes from. It is imported on first use, so that the command starts at once.
_HOMES = {
    "Compressed": "compression.operator",
    "Forecast": "cluster.forecast",
    "Grid": "spaces.grid",
    "InfrastructureError": "errors",
    "Kronecker": "operators.kronecker",
    "LowRank": "operators.lowrank",
    "Mesh": "spaces.mesh",
    "Operator": "operators.operator",
    "Penalty": "objective.penalty",
    "Run": "job.run",
    "Solution": "drivers.solution",
    "TerasolveError": "errors",
    "TerasolveWarning": "errors",
    "appraisal": "drivers",
    "compress": "compression.compress",
    "convert": "operators.convert",
    "from_rows": "operators.sources",
    "hstack": "operators.stack",
    "kronecker": "lowrank.kronecker",
    "open_matrix": "opening",
    "open_solution": "drivers.solution",
    "plot": "report",
    "read_grid": "formats.meshes",
    "read_model": "formats.model_input",
    "read_vector": "formats.vectors",
    "roughness": "spaces.roughness",
    "run": "job.run",
    "scan": "drivers.scan",
    "solve": "drivers.solve",
    "svd": "lowrank.svd",
    "verify": "operators.verify",
    "vstack": "operators.stack",
    "write_model": "formats.models",
}

__all__ = [
    "Compressed",
    "Forecast",
    "Grid",
    "InfrastructureError",
    "Kronecker",
    "LowRank",
    "Mesh",
    "Operator",
    "Penalty",
    "Run",
    "Solution",
    "TerasolveError",
    "TerasolveWarning",
    "appraisal",
    "compress",
    "convert",
    "from_rows",
    "hstack",
    "kronecker",
    "open_matrix",
    "open_solution",
    "plot",
    "problems",
    "read_grid",
    "read_model",
    "read_vector",
    "roughness",
    "run",
    "scan",
    "solve",
    "surveys",
    "svd",
    "verify",
    "vstack",
    "write_model",
]


def _submodule(package: str, name: str) -> object:
    """A module of one of our packages, as its attribute."""
    path = f"{package}.{name}"
    if name.isidentifier() and not name.startswith("_"):
        try:
            return _importlib.import_module(path)
        except ModuleNotFoundError as error:
            if error.name != path:
                raise
        finally:
            _open_packages()
    raise AttributeError(f"module {package!r} has no attribute {name!r}")


def _open_packages() -> None:
    """Let ``terasolve.spaces.mesh`` and the like be reached with no import of their own."""
    for path, module in _sys.modules.copy().items():
        if path.startswith(f"{__name__}.") and "__path__" in vars(module):
            vars(module).setdefault("__getattr__", _partial(_submodule, path))


def _attribute(name: str) -> object:
    if name == "__version__":
        value = _importlib.import_module("importlib.metadata").version(__name__)
    elif name in _HOMES:
        home = _importlib.import_module(f"{__name__}.{_HOMES[name]}")
        _open_packages()
        value = getattr(home, name)
    else:
        value = _submodule(__name__, name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})


# A type checker that saw this would accept any misspelt name.
if not _typing.TYPE_CHECKING:
    __getattr__ = _attribute
