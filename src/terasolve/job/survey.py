"""The matrix and the weights of a job that has only stations."""

from collections.abc import Callable

import numpy as np

from terasolve import problems
from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.formats.meshes import named_grid
from terasolve.job.loading import JobFile
from terasolve.job.spec import Survey
from terasolve.operators.operator import Operator
from terasolve.spaces.grid import Grid

#: Those of Hogue (2020, §4.5.3).
_EXPONENTS = {"gravity": 0.8, "magnetic": 1.4}


def survey_inputs(
    survey: Survey, file: JobFile, read: Callable[[str], Array]
) -> tuple[Operator, Array, Array]:
    """The operator, the stations and the depth weights."""
    upward = read(survey.upward) if survey.upward else -read(str(survey.downward))
    columns = read(survey.easting), read(survey.northing), upward
    if len({column.size for column in columns}) > 1:
        sizes = ", ".join(f"{column.size:,}" for column in columns)
        raise TerasolveError(f"The stations' three coordinates have {sizes} values.")
    stations = np.column_stack(columns)
    if survey.cell is not None and survey.depth is not None:
        grid = problems.survey_grid(
            stations,
            cell=survey.cell,
            depth=survey.depth,
            padding=survey.padding,
            height=survey.height,
        )
    else:
        active = None if survey.active is None else read(survey.active)
        mesh = named_grid(file.path(str(survey.grid)), active, (), None, file.storage_options)
        if not isinstance(mesh, Grid):
            raise TerasolveError(
                f"A [survey] computes its rows on a tensor grid, and {survey.grid} is not one. "
                "Give the matrix for that mesh in [matrix]."
            )
        grid = mesh if survey.active else problems.below(mesh, stations - [0, 0, survey.height])
    field = survey.model_dump(
        include={"intensity", "inclination", "declination"}, exclude_none=True
    )
    A = getattr(problems, survey.field)(stations, grid, **field)
    exponent = _EXPONENTS[survey.field] if survey.exponent is None else survey.exponent
    return A, stations, problems.depth_weights(stations, grid, exponent=exponent)
