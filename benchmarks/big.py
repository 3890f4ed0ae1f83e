"""The lines that the runs at full size have in common."""

from benchmarks.harness import Line, gb


def stage(work, seconds, result):
    return Line(work, f"{seconds:,.0f} s", "", result)


def stages(M, S, r, times):
    yield stage(
        "compress",
        times[0],
        f"{gb(M._store.nbytes)} stored, {M.ratio:,.0f}× smaller, error {M.error:.2%}",
    )
    if S is not None:
        yield stage(
            f"svd, rank {S.rank}",
            times[1],
            f"{S.passes} passes over M, V {gb(4 * S.rank * S.shape[1])}",
        )
    outcome = f"χ² {r.chi2:.3f}, {r.passes} passes, model error {r.model_error:.1e}"
    yield stage("solve", times[-1], outcome + ("" if r.converged else ", not converged"))


def within(work, nbytes, limit):
    return Line(work, gb(nbytes), "", "", f"≤ {limit / 1e9:g} GB", nbytes <= limit)
