"""How long the command takes to answer, and the first demo after installing."""

import os
import resource
import subprocess
import sys

from benchmarks.harness import Line, fresh, timed

_HELP_SECONDS = 0.3


def _python(*arguments, **environment):
    """Run a new interpreter. Returns its CPU seconds, and what it logged."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment, capture_output=True, check=True
    )
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, done.stderr.decode()


def starting(folder):
    ours, _ = timed(lambda: _python("-m", "terasolve", "--help"), 5)
    bare, _ = timed(lambda: _python("-c", "pass"), 5)
    yield Line(
        "`terasolve --help`",
        f"{ours:.2f} s",
        f"`python -c pass`: {bare:.2f} s",
        f"{ours - bare:.2f} s more",
        f"≤ {_HELP_SECONDS} s",
        ours <= _HELP_SECONDS,
    )

    cache, out = fresh(folder / "kernels"), folder / "demo"

    def demo():
        return _python("-m", "terasolve", "demo", fresh(out), NUMBA_CACHE_DIR=str(cache))

    first, (first_cpu, first_log) = timed(demo)
    second, (second_cpu, second_log) = timed(demo)
    fresh(cache), fresh(out)
    yield Line(
        "The first `terasolve demo`, with no kernel compiled",
        f"{first:.1f} s, {first_cpu:.1f} s of CPU",
        f"the second: {second:.1f} s, {second_cpu:.1f} s of CPU",
        f"{first_cpu - second_cpu:.1f} s of CPU to compile",
        "only the first says that it compiles",
        (first_log.count("Compiling"), second_log.count("Compiling")) == (1, 0),
    )
