"""What a job would cost if nothing were done yet, from a sample of its rows."""

import tempfile
from dataclasses import replace
from typing import Any, cast

from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.forecast import Forecast
from terasolve.compression.compress import compress
from terasolve.drivers.options import Options
from terasolve.drivers.planning.forecast import forecast_solve, on_rows
from terasolve.drivers.solve import solve
from terasolve.errors import TerasolveError, muted_warnings, warn
from terasolve.job.inputs import Inputs, planning
from terasolve.job.loading import JobFile
from terasolve.lowrank.svd import svd
from terasolve.operators.operator import Loaded, Operator, Origin
from terasolve.operators.sample import sample, sample_size


def forecast_job(file: JobFile, inputs: Inputs, where: dict[str, Any]) -> Forecast:
    """``where`` holds the client and the memory."""
    job, planned = file.job, planning(file, inputs.A)
    if job.svd is not None and job.svd.rank is None:
        raise TerasolveError("A dry run cannot know the rank that tol will take. Give a rank.")
    form = job.outline(weights=inputs.options.get("weights"))
    for message in form.idle:
        warn(message)
    if planned:
        planned |= where | {"storage_options": file.storage_options}
        with muted_warnings():
            found = solve(inputs.A, inputs.b, dry_run=True, **inputs.options | planned)
        return cast(Forecast, found)
    A, runner, stages = inputs.A, choose_runner(**where), {}
    some, rows = sample(A, sample_size(A, runner), runner)
    small, M = some, A
    with tempfile.TemporaryDirectory() as folder:
        if job.compress is not None:
            given = {"weights": inputs.weights, **job.compress.options(), **where}
            stages["compress"] = compress(A, f"{folder}/M.zarr", dry_run=True, **given)
            small = compress(some, f"{folder}/M.zarr", **given)
            small, M = _in_memory(small, A.shape[0])
        if job.svd is not None:
            given = {**job.svd.options(), **where}
            stages["svd"] = svd(M, f"{folder}/S.zarr", dry_run=True, **given)
    options = Options.of(inputs.options | {"method": form.method} | where)
    options = replace(
        on_rows(options, rows),
        refine=some if job.solve.refine else None,
        rank=job.svd.rank if job.svd and job.takes_factors else options.rank,
    )
    whole = M, A if job.solve.refine else None
    stages["solve"] = forecast_solve(small, inputs.b[rows], options, whole)
    return Forecast.of_stages(stages)


def _in_memory(M: Operator, height: int) -> tuple[Operator, Operator]:
    """The compressed sample, loaded; and as many copies of it as make about the full height."""
    blocks = [Loaded(block.load()) for block in M._blocks]
    loaded = Operator(blocks, M.grid, M.dtype, Origin("compressed sample"), M._bases)
    count = -(-len(blocks) * height // M.shape[0])
    return loaded, loaded._some([number % len(blocks) for number in range(count)])
