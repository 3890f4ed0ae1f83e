"""The three examples of Luiken (2021, §6.1.1), with exact data and the true radius."""

import numpy as np

import terasolve as ts
from benchmarks.harness import Line, at_most, distance


def luiken(folder):
    totals = np.zeros(2)
    for name in ("spikes", "sensing", "steps"):
        p = ts.problems.classic(name, 101, noise=0)
        term = {"smoothing_norm" if name == "steps" else "norm": 1, "max_iterations": 100_000}
        radius = np.abs(np.diff(p.x) if name == "steps" else p.x).sum()
        ways = {
            "SR3": {"method": "sr3", "coupling": 0.1},
            "exact SR3": {"method": "sr3", "coupling": 0.1, "inner": "exact"},
            "ADMM": {"method": "admm"},
        }
        if name != "steps":
            ways |= {"FISTA": {"method": "fista"}, "ISTA": {"method": "ista"}}
        runs = {
            way: ts.solve(p.A, p.b, radius=radius, **term, **given) for way, given in ways.items()
        }
        texts = [f"{way} {r.iterations:,} ({r.passes:,})" for way, r in runs.items()]
        worst = max(distance(r.x, p.x) for r in runs.values())
        smooth = distance(np.linalg.pinv(p.A @ np.eye(101), 1e-8) @ p.b, p.x)
        result = f"error at most {worst:.0e}; least norm {smooth:.2f}"
        yield Line(f"{name}: iterations (passes)", texts[0], ", ".join(texts[1:]), result)
        totals += runs["SR3"].passes, runs["exact SR3"].passes
    texts = (f"{total:,.0f}" for total in totals)
    yield at_most(
        "inner iterations, inexact against exact SR3", *texts, totals[0] / totals[1], 0.5, "as many"
    )
