"""The report of a run: one HTML file that needs nothing else."""

import base64
import html
from collections.abc import Mapping

from numpy.typing import ArrayLike

from terasolve.arrays import Array
from terasolve.drivers.appraisal import Recovery
from terasolve.drivers.solution import Solution
from terasolve.facts import html_table
from terasolve.operators.lowrank import LowRank
from terasolve.report import plot
from terasolve.report.canvas import png
from terasolve.store.chunks import Json
from terasolve.surveys.tomography import Tomography

_HEADINGS = {
    "model": "Model",
    "fit": "Fit to the data",
    "stations": "Data at the stations",
    "lcurve": "Choice of the parameter",
    "convergence": "Convergence",
    "spectrum": "Singular values",
    "picard": "Picard plot",
    "checkerboard": "Checkerboard test",
}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; max-width: 70rem;
       margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #d5dae1; margin-top: 2rem }
img { max-width: 100% }
.tables { display: flex; flex-wrap: wrap; gap: 1.5rem 3rem; align-items: start }
caption { font-weight: 600; text-align: left }
th { font-weight: 400; color: #5a6474; padding-right: 1rem; vertical-align: top }
.notes { white-space: pre-wrap; overflow-wrap: anywhere }
.quiet { color: #5a6474; margin-top: 0 }
.warning { background: #fff4dc; border-left: 4px solid #e0a100; padding: .5rem 1rem }
"""
#: Even a mistake in escaping could then neither run a script nor fetch anything.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def figures(
    solution: Solution,
    S: LowRank | None,
    board: Recovery | None,
    b: Array,
    sigma: ArrayLike | None,
    weights: ArrayLike | None,
    predicted: Array | None,
    label: str,
    stations: Array | None = None,
    paths: Tomography | None = None,
) -> dict[str, bytes]:
    """Every figure that can be drawn of a solve, as PNG."""
    if paths is None:
        drawn = {"model": plot.slices(solution.x, solution.grid, label=label)}
    else:
        drawn = {"model": plot.tomography(paths, solution, board)}
    if predicted is not None:
        drawn["fit"] = plot.fit(b, predicted, sigma=sigma)
    if predicted is not None and stations is not None:
        maps = {"observed": b, "observed − predicted": b - predicted}
        drawn["stations"] = plot.stations(stations, maps)
    if solution.curve is not None and solution.curve.values.size > 1:
        drawn["lcurve"] = plot.lcurve(solution)
    if solution.iterations:
        drawn["convergence"] = plot.convergence(solution)
    if S is not None:
        drawn |= {
            "spectrum": plot.spectrum(S),
            "picard": plot.picard(S, b, sigma=sigma, weights=weights),
        }
    if board is not None and paths is None:
        drawn["checkerboard"] = plot.slices(
            {"true": board.true, "recovered": board.x}, solution.grid
        )
    return {name: png(figure) for name, figure in drawn.items()}


def report(title: str, notes: str, record: Json, pictures: Mapping[str, bytes]) -> str:
    stages = record["stages"]
    own = {k: v for k, v in stages["solve"]["facts"].items() if not k.startswith("plan")}
    tables = {"Solution": own, "Matrix": record["matrix"]}
    if "survey" in record:
        tables["Survey"] = record["survey"]
    if "holdout" in stages:
        tables["Held out"] = stages["holdout"]["facts"]
    if plan := stages["solve"].get("plan"):
        tables["Plan"] = {"rtol": f"{plan['rtol']:g}", **plan["choices"]}
    names = {"compress": "Compressed", "svd": "Low-rank factors"}
    for stage in names.keys() & stages.keys():
        tables[names[stage]] = {
            k: v for k, v in stages[stage]["facts"].items() if k not in ("kind", "shape", "grid")
        }
    tables["Timings"] = {
        name: "unchanged" if stage["skipped"] else f"{stage['seconds']:.1f} s"
        for name, stage in stages.items()
    }
    order = ["Solution", "Held out", "Survey", "Plan", "Matrix", *names.values(), "Timings"]
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{html.escape(title)}</title>',
        '<meta name="viewport" content="width=device-width">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"><style>{_STYLE}</style>',
        f'<h1>{html.escape(title)}</h1><p class="quiet">Run {html.escape(record["run"])}, '
        f"terasolve {html.escape(record['versions']['terasolve'])}</p>",
        f'<p class="notes">{html.escape(notes)}</p>',
        *(f'<p class="warning">{html.escape(warning)}</p>' for warning in record["warnings"]),
        '<div class="tables">',
        *(html_table(tables[name], name) for name in order if name in tables),
        "</div>",
    ]
    for name, content in pictures.items():
        source = f"data:image/png;base64,{base64.b64encode(content).decode()}"
        parts.append(f'<h2>{_HEADINGS[name]}</h2><img alt="{_HEADINGS[name]}" src="{source}">')
    return "\n".join([*parts, "</html>"])
