"""An object store that is far away: time with a delay on every request, and counts of requests."""

import io
from collections import Counter

import numpy as np
import s3fs

import terasolve as ts
from benchmarks.harness import Line, at_most, timed, workers
from benchmarks.s3 import far_bucket
from benchmarks.workloads import stored_G

DELAY, REPEATS, STATIONS = 0.03, 3, 2048
FILES, MANY_FILES, ROWS_A_FILE, CELLS = 200, 600, 2, (16, 16, 16)
#: Targets: for up to 1,000 files listed, and for the store made of many files.
_MOST_REQUESTS, _MOST_OBJECTS = 21, 100


def far_storage(folder):
    with far_bucket() as (bucket, proxy, direct):
        storage = s3fs.S3FileSystem(**direct, use_listings_cache=False)
        yield from with_delay(folder, bucket, proxy, storage)
        yield from many_files(bucket, proxy, storage)


def with_delay(folder, bucket, proxy, storage):
    survey, path = stored_G(folder, STATIONS)
    storage.put(str(path), f"{bucket}/G.zarr", recursive=True, batch_size=2)
    seconds = {0.0: [], DELAY: []}

    def compress():
        A = ts.open_matrix(f"{bucket}/G.zarr", grid=survey.A.grid)
        return ts.compress(A, f"{bucket}/M.zarr", tol=0.01, weights=survey.weights)

    with workers():
        compress()  # Compiles the kernels in every worker.
        for proxy.delay in [*seconds] * REPEATS:
            storage.rm(f"{bucket}/M.zarr", recursive=True)
            proxy.requests.clear()
            seconds[proxy.delay].append(timed(compress)[0])
    proxy.delay, near, far = 0.0, min(seconds[0.0]), min(seconds[DELAY])
    storage.rm([f"{bucket}/G.zarr", f"{bucket}/M.zarr"], recursive=True)
    yield at_most(
        f"open and compress G ({STATIONS:,} rows) from S3 to S3, {DELAY * 1000:.0f} ms a request",
        f"{far:.1f} s, {len(proxy.requests)} requests",
        f"no delay {near:.1f} s",
        far / near,
        1.3,
        "as long",
    )


def many_files(bucket, proxy, storage):
    survey = ts.problems.gravity_survey(MANY_FILES * ROWS_A_FILE, shape=CELLS)
    parts = np.split(survey.A._blocks[0].source.read(0, survey.A.shape[0]).values, MANY_FILES)
    files = {f"{'first' if i < FILES else 'later'}/{i}.npy": part for i, part in enumerate(parts)}
    files["b.npy"] = survey.b[: FILES * ROWS_A_FILE]
    storage.pipe({f"{bucket}/{name}": npy(values) for name, values in files.items()}, batch_size=8)
    source = f"{bucket}/first/*.npy"
    job = {
        "format_version": 1,
        "output": f"{bucket}/results",
        "matrix": {"source": source, "grid": list(CELLS)},
        "data": {"b": f"{bucket}/b.npy"},
        "compress": {"tol": 0.01},
        "solve": {"damping": 1e-3},
    }

    def counted(work, call):
        proxy.requests.clear()
        call()
        kinds, count = Counter(request.kind for request in proxy.requests), len(proxy.requests)
        each = ", ".join(f"{number} {kind}" for kind, number in kinds.most_common())
        return Line(
            work, each, "", f"{count} requests", f"≤ {_MOST_REQUESTS}", count <= _MOST_REQUESTS
        )

    yield counted(f"open {FILES} `.npy` files", lambda: ts.open_matrix(source))
    stated = {"shape": parts[0].shape, "dtype": parts[0].dtype}
    yield counted("the same, with `shape=` and `dtype=`", lambda: ts.open_matrix(source, **stated))
    ts.run(job)
    yield counted("run a job on them again, with nothing changed", lambda: ts.run(job))
    ts.compress(ts.open_matrix(f"{bucket}/*/*.npy", grid=CELLS), f"{bucket}/M.zarr", tol=0.01)
    count = len(storage.find(f"{bucket}/M.zarr"))
    work = f"compress {MANY_FILES} `.npy` files"
    yield Line(work, "", "", f"{count} objects", f"< {_MOST_OBJECTS}", count < _MOST_OBJECTS)


def npy(values):
    content = io.BytesIO()
    np.save(content, values)
    return content.getvalue()
