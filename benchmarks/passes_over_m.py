"""Count the passes over the compressed matrix on workload T+, here and in the first release.

Run as a module, it makes the count with whichever terasolve is imported, and prints it as JSON.
"""

import contextlib
import hashlib
import io
import json
import math
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import terasolve as ts
from benchmarks.unlike_gravity import workload_T_plus
from terasolve.operators.passes import Passes

RELEASE = "4df0861"
ROOT = Path(__file__).parents[1]


class TooManyPasses(Exception):
    """The count has reached the limit at which it is given up."""


@contextlib.contextmanager
def counting_passes(shape, most=math.inf):
    """A list that grows by one with each pass over any matrix of this shape, up to ``most``."""
    made, originals = [], {name: getattr(Passes, name) for name in ("forward", "adjoint", "fused")}

    def counted(name):
        def method(self, *arguments, **options):
            if self.shape == shape:
                if len(made) >= most:
                    raise TooManyPasses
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


def in_the_release(folder, size, tol, rtol, most):
    """The release's count for those steps, up to ``most``. It is slow, so ``folder`` keeps it."""
    definition = b"".join(
        (ROOT / "benchmarks" / name).read_bytes() for name in ("unlike_gravity.py", "workloads.py")
    )
    key = hashlib.sha256(definition + repr((size, tol, rtol)).encode()).hexdigest()[:12]
    kept = folder / f"passes-of-{RELEASE}-{key}.json"
    known = json.loads(kept.read_text()) if kept.exists() else {"passes": 0, "converged": False}
    if not known["converged"] and known["passes"] < most:
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            archive = subprocess.check_output(["git", "archive", RELEASE, "src"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(scratch, filter="data")
            path = os.pathsep.join([str(Path(scratch, "src").resolve()), str(ROOT)])
            arguments = map(str, (Path(scratch).resolve(), size, tol, rtol, most))
            command = [sys.executable, "-m", "benchmarks.passes_over_m", *arguments]
            printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path})
        kept.write_bytes(printed.splitlines()[-1])
    return json.loads(kept.read_text())


def main(scratch, size, tol, rtol, most):
    if not Path(ts.__file__).is_relative_to(scratch):
        raise SystemExit(f"terasolve was imported from {ts.__file__}, and not from the release.")
    workload, converged = workload_T_plus(float(size)), False
    store = Path(scratch, "M.zarr")
    with counting_passes(workload.A.shape, int(most)) as passes, contextlib.suppress(TooManyPasses):
        converged = compress_and_solve(workload, store, float(tol), float(rtol)).converged
    print(json.dumps({"passes": len(passes), "converged": converged}))


if __name__ == "__main__":
    main(*sys.argv[1:])
