"""How the fields of a `Solution` become labelled arrays and plain facts, and come back.

docs/models.md describes the result. Numbers and words are stored under their fields' names, so a
field of that kind that is added later, with a default, needs no new format version.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from terasolve.arrays import Array, Sparse
from terasolve.cluster.forecast import Plan
from terasolve.drivers.arguments import NAMED
from terasolve.drivers.rules import Curve
from terasolve.formats.solution_store import Variable
from terasolve.objective.penalty import Penalty
from terasolve.spaces.given import restored
from terasolve.spaces.grid import Grid
from terasolve.spaces.mesh import Mesh
from terasolve.spaces.space import Space
from terasolve.store.chunks import Json
from terasolve.store.secrets import scrubbed

if TYPE_CHECKING:
    from terasolve.drivers.solution import Solution

#: The last dimension of an array that has a column for each column of b.
_OF_B = "b_column"
#: The fields, besides the model, that have a column for each column of b; and their dimensions.
_VECTORS = {
    "predicted": "row",
    "residual": "row",
    "nuisance": "nuisance_term",
    "drift": "drift_term",
}
_CSR = ("data", "indices", "indptr")


def taken_apart(solution: "Solution") -> tuple[Json, dict[str, Variable]]:
    """The facts of a solution, and its arrays by their paths in the store."""
    grid, of_b = solution.grid, (_OF_B,) if solution.columns else ()
    facts, variables = _diagnostics(solution)
    variables |= _on_cells("model", solution.x, grid)
    for number, (part, columns) in enumerate(_parts(grid)):
        variables |= _on_cells("model", solution.x[columns], part, f"_part{number}")
    if solution.weights is not None:
        variables |= _on_cells("weights", solution.weights, grid)
    for name, dimension in _VECTORS.items():
        if (values := getattr(solution, name)) is not None:
            variables[name] = Variable((dimension, *of_b), values)
    facts["space"], arrays = grid._stored()
    variables |= _unlabelled("space", arrays)
    facts["penalties"], arrays = _penalties_apart(solution.penalties)
    variables |= _unlabelled("penalties", arrays)
    facts["columns"], joined = _columns_apart(solution.columns)
    return facts, variables | joined


def put_together(facts: Json, arrays: Mapping[str, Array]) -> tuple[Json, list[Json]]:
    """The fields of the solution that `taken_apart` was given, and those of each of its columns."""
    grid = restored(facts["space"], _group("space", arrays))
    terms = _penalties_together(facts["penalties"], _group("penalties", arrays))
    vectors = {name: arrays[name] for name in _VECTORS if name in arrays}
    vectors["x"] = _from_cells(arrays["model"], grid)
    weights = _from_cells(arrays["weights"], grid) if "weights" in arrays else None
    shared, joined = {"grid": grid, "weights": weights}, _group("columns", arrays)
    columns = []
    for number, own in enumerate(facts["columns"]):
        cut = {name: joined[name][..., slice(*ends)] for name, ends in own["extents"].items()}
        column = {name: values[:, number].copy() for name, values in vectors.items()}
        columns.append(_from_diagnostics(own, cut, terms) | shared | column)
    return _from_diagnostics(facts, arrays, terms) | shared | vectors, columns


def _on_cells(name: str, values: Array, space: Space, suffix: str = "") -> dict[str, Variable]:
    """A model, or several as columns, on the cell centres and with their coordinates."""
    several = values.ndim == 2
    cells = np.stack(list(map(space.to_cells, values.T)), -1) if several else space.to_cells(values)
    axes, attributes = tuple(axis + suffix for axis in space.names), {}
    if isinstance(space, Mesh):
        centres, in_metres = tuple(space.centers.T[::-1]), len(axes) == 3
        along, dimensions = [f"cell{suffix}"] * len(axes), [f"cell{suffix}"]
        attributes["coordinates"] = " ".join(axes)
    else:
        assert isinstance(space, Grid)
        centres, in_metres = space.centers, space.edges is not None
        along = dimensions = list(axes)
    variables = {
        axis: Variable((dimension,), places, {"units": "m"} if in_metres else {})
        for axis, dimension, places in zip(axes, along, centres, strict=True)
    }
    dimensions = [*dimensions, _OF_B] if several else dimensions
    return variables | {name + suffix: Variable(tuple(dimensions), cells, attributes)}


def _from_cells(cells: Array, space: Space) -> Array:
    if cells.ndim == len(space.shape):
        return space.to_columns(cells)
    return np.column_stack([space.to_columns(one) for one in np.moveaxis(cells, -1, 0)])


def _parts(space: Space) -> list[tuple[Space, slice]]:
    """The spaces that lie side by side in a product, each with its columns; else none."""
    stops = np.cumsum([part.columns for part in space.parts])
    pairs = zip(space.parts, stops, strict=True)
    return [(part, slice(stop - part.columns, stop)) for part, stop in pairs if part is not space]


def _diagnostics(solution: "Solution") -> tuple[Json, dict[str, Variable]]:
    """What each column of b has for itself, apart from its vectors."""
    facts = {
        "solution": _scalars(solution),
        "penalty_weights": [_plain(penalty.weight) for penalty in solution.penalties],
        "curve": solution.curve and _scalars(solution.curve),
        "plan": solution.plan and _scalars(solution.plan),
    }
    variables = {"outliers": Variable(("outlier",), solution.outliers)}
    for name in solution.history.dtype.names or ():
        variables[f"history_{name}"] = Variable(("iteration",), solution.history[name])
    for name, values in vars(solution.curve).items() if solution.curve else ():
        if isinstance(values, np.ndarray):
            variables[f"curve_{name}"] = Variable(("bound", "trial")[-values.ndim :], values)
    return facts, variables


def _from_diagnostics(facts: Json, arrays: Mapping[str, Array], terms: Sequence[Json]) -> Json:
    recorded, curve, plan = _group("history", arrays, "_"), facts["curve"], facts["plan"]
    history = np.array(list(zip(*recorded.values(), strict=True)), [(n, float) for n in recorded])
    weights = map(_from_plain, facts["penalty_weights"])
    return {
        **_from_plain(facts["solution"]),
        "outliers": arrays["outliers"],
        "history": history,
        "curve": curve and Curve(**_from_plain(curve) | _group("curve", arrays, "_")),
        "plan": plan and Plan(**_from_plain(plan)),
        "penalties": tuple(Penalty(**t, weight=w) for t, w in zip(terms, weights, strict=True)),
    }


def _columns_apart(columns: Sequence["Solution"]) -> tuple[list[Json], dict[str, Variable]]:
    """Each column's facts, and the arrays of all columns end to end, so that the files are few."""
    records: list[Json] = []
    pieces: dict[str, list[Variable]] = {}
    lengths: dict[str, int] = {}
    for facts, variables in map(_diagnostics, columns):
        extents = {}
        for name, variable in variables.items():
            start = lengths.get(name, 0)
            lengths[name] = start + variable.values.shape[-1]
            extents[name] = [start, lengths[name]]
            pieces.setdefault(name, []).append(variable)
        records.append(facts | {"extents": extents})
    joined = {name: np.concatenate([v.values for v in own], -1) for name, own in pieces.items()}
    return records, _unlabelled("columns", joined)


def _penalties_apart(penalties: Sequence[Penalty]) -> tuple[list[Json], dict[str, Array]]:
    """Each penalty's norm, with its operator and target where those are names or arrays.

    A path is not kept: it may hold a secret, and what it names may change.
    """
    records: list[Json] = []
    arrays: dict[str, Array] = {}
    for number, penalty in enumerate(penalties):
        record: Json = {"norm": float(penalty.norm)}
        if isinstance(penalty.operator, str) and penalty.operator in NAMED:
            record["name"] = penalty.operator
        elif (matrix := _entries_in_memory(penalty.operator)) is not None:
            record["shape"] = list(map(int, matrix.shape))
            arrays |= {f"{number}_{name}": getattr(matrix, name) for name in _CSR}
        if (target := np.asarray(penalty.target)).dtype.kind in "biufc":
            record["target_shape"] = target.shape
            arrays[f"{number}_target"] = target.ravel().astype(np.result_type(target, float))
        records.append(record)
    return records, arrays


def _entries_in_memory(operator: Any) -> Sparse | None:
    """The entries of an array, a sparse matrix or a list of rows; None for any other operator."""
    if isinstance(operator, list | tuple) and all(np.ndim(row) == 1 for row in operator):
        operator = np.array(operator)
    if type(operator) is not np.ndarray and not scipy.sparse.issparse(operator):
        return None
    return scipy.sparse.csr_array(operator, dtype=np.result_type(operator.dtype, np.float32))


def _penalties_together(records: Sequence[Json], arrays: Mapping[str, Array]) -> list[Json]:
    """The arguments of each `Penalty` but its weight. What was not kept is None."""
    terms = []
    for number, record in enumerate(records):
        own, operator = _group(str(number), arrays, "_"), record.get("name")
        if "shape" in record:
            operator = scipy.sparse.csr_array(tuple(own[n] for n in _CSR), tuple(record["shape"]))
        target = own["target"].reshape(record["target_shape"])[()] if "target" in own else None
        terms.append({"operator": operator, "norm": record["norm"], "target": target})
    return terms


def _unlabelled(group: str, arrays: Mapping[str, Array]) -> dict[str, Variable]:
    """Arrays for a group of their own, which xarray does not show with the model."""
    return {
        f"{group}/{name}": Variable(tuple(f"{name}_{n}" for n in range(values.ndim)), values)
        for name, values in arrays.items()
    }


def _group(name: str, arrays: Mapping[str, Array], separator: str = "/") -> dict[str, Array]:
    """The arrays whose paths start with this name, by the rest of their paths."""
    start = name + separator
    return {key.removeprefix(start): a for key, a in arrays.items() if key.startswith(start)}


def _scalars(result: Any) -> Json:
    """The fields of a dataclass that are numbers, words, tables of those, or None."""
    kinds = (str, int, float, np.generic, Mapping, type(None))
    values = {field.name: getattr(result, field.name) for field in fields(result)}
    return {name: _plain(value) for name, value in values.items() if isinstance(value, kinds)}


def _plain(value: Any) -> Any:
    """A value for JSON, with no secret. JSON has no infinity or NaN, so those are marked."""
    if isinstance(value, Mapping):
        return {key: _plain(inner) for key, inner in value.items()}
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    return scrubbed(value) if isinstance(value, str) else value


def _from_plain(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if value.keys() == {"float"}:
        return float(value["float"])
    return {key: _from_plain(inner) for key, inner in value.items()}
