"""Count the passes over the compressed matrix on workload T+, here and in the first release.

Run as a module, it makes the count with whichever terasolve is imported, and prints it as JSON.
"""

import contextlib
import hashlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import terasolve as ts
from benchmarks.unlike_gravity import workload_T_plus
from terasolve.operators.passes import Passes

RELEASE = "4df0861"
ROOT = Path(__file__).parents[1]


@contextlib.contextmanager
def counting_passes(shape):
    """A list that grows by one with each pass over any matrix of this shape."""
    made, originals = [], {name: getattr(Passes, name) for name in ("forward", "adjoint", "fused")}

    def counted(name):
        def method(self, *arguments, **options):
            if self.shape == shape:
                made.append(name)
            return originals[name](self, *arguments, **options)

        return method

    for name in originals:
        setattr(Passes, name, counted(name))
    try:
        yield made
    finally:
        for name, method in originals.items():
            setattr(Passes, name, method)


def compress_and_solve(workload, store, tol, rtol):
    """The steps by hand on T+: compress the kernels, stack the terms beside them, and solve."""
    kernels, *terms = workload.parts
    M = ts.compress(kernels, store, tol=tol, memory=workload.options["memory"])
    return ts.solve(ts.hstack([M, *terms]), workload.b, rtol=rtol, **workload.options)


def in_the_release(folder, size, tol, rtol):
    """What the release reports of those steps. It is slow, so the answer is kept in ``folder``."""
    definition = b"".join(
        (ROOT / "benchmarks" / name).read_bytes() for name in ("unlike_gravity.py", "workloads.py")
    )
    key = hashlib.sha256(definition + repr((size, tol, rtol)).encode()).hexdigest()[:12]
    kept = folder / f"passes-of-{RELEASE}-{key}.json"
    if not kept.exists():
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            archive = subprocess.check_output(["git", "archive", RELEASE, "src"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(scratch, filter="data")
            path = os.pathsep.join([str(Path(scratch, "src").resolve()), str(ROOT)])
            arguments = map(str, (Path(scratch).resolve(), size, tol, rtol))
            command = [sys.executable, "-m", "benchmarks.passes_over_m", *arguments]
            printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path})
        kept.write_bytes(printed.splitlines()[-1])
    return json.loads(kept.read_text())


def main(scratch, size, tol, rtol):
    if not Path(ts.__file__).is_relative_to(scratch):
        raise SystemExit(f"terasolve was imported from {ts.__file__}, and not from the release.")
    workload, started = workload_T_plus(float(size)), time.perf_counter()
    with counting_passes(workload.A.shape) as passes:
        r = compress_and_solve(workload, Path(scratch, "M.zarr"), float(tol), float(rtol))
    seconds = time.perf_counter() - started
    print(json.dumps({"passes": len(passes), "seconds": seconds, "converged": r.converged}))


if __name__ == "__main__":
    main(*sys.argv[1:])
