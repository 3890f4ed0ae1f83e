import functools
import gc
import os
import runpy
import sys
import uuid
from pathlib import Path
from types import SimpleNamespace

import dask
import hypothesis
import numpy as np
import pytest
from distributed import Client, LocalCluster
from oracles import WideTikhonov, dense, distance, singular_values
from processes import DEPLOY, background, free_port, latest, wait_for_port
from proxy import proxy
from real_data import clear_lake

import terasolve as ts

hypothesis.settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")


# Set before any worker starts, so that nothing can look for real credentials or a real endpoint.
S3_PORT = free_port()
os.environ.update(
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing-secret",
    AWS_DEFAULT_REGION="us-east-1",
    OPENBLAS_NUM_THREADS="1",  # Two pytest processes already fill two cores.
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ENDPOINT_URL=f"http://127.0.0.1:{S3_PORT}",
    PYTHONPATH=os.pathsep.join(filter(None, [str(Path(__file__).parent), os.getenv("PYTHONPATH")])),
    # Dask samples its own stacks and clock 150 times a second, even in a cluster that is idle.
    DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED="False",
    DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL="500ms",
)
dask.config.refresh()
# Or each of the many processes that the tests start would parse the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# This process started too early to find it.
runpy.run_path(str(Path(__file__).with_name("sitecustomize.py")))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One process takes all the tests of a costly fixture, or else of a file. The slow go first."""

    def group(item):
        return next(
            (name for name in ("lake", "medium") if name in item.fixturenames), item.path.stem
        )

    # The short files are left to even out the end.
    slow = "lake test_compress test_deploy test_kills test_notebooks test_clusters test_plan"
    slow += " test_mixes test_job test_elastic test_storage test_matrices test_survey medium"
    slow += " test_examples test_resuming test_failing_storage test_spill test_svd test_convex"
    slow = slow.split()
    items.sort(key=lambda item: slow.index(group(item)) if group(item) in slow else len(slow))
    for item in items:
        item.add_marker(pytest.mark.xdist_group(group(item)))


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(scope="session")
def public_data():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TERASOLVE_TEST_DATA", default))
    if not folder.is_dir():
        reason = f"The public data sets are not in {folder}; set TERASOLVE_TEST_DATA."
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return folder


@pytest.fixture(scope="session")
def start_cluster():
    def start(workers, **options):
        options = {"threads_per_worker": 1, "memory_limit": "8GB", **options}
        return LocalCluster(
            n_workers=workers, host="127.0.0.1", dashboard_address="127.0.0.1:0", **options
        )

    return start


@pytest.fixture(scope="session")
def cluster(start_cluster):
    with start_cluster(2) as running:
        yield running


@pytest.fixture
def client(cluster):
    """The active client of two worker processes."""
    with Client(cluster) as connected:
        yield connected


@pytest.fixture(scope="session")
def s3_server():
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(S3_PORT)]
    with background(command):
        wait_for_port(S3_PORT)
        yield {"endpoint_url": f"http://127.0.0.1:{S3_PORT}", "key": "k", "secret": "hush-hush"}


@pytest.fixture
def s3(s3_server):
    """The URL of a new bucket, and its storage options."""
    import s3fs

    bucket = f"bucket-{uuid.uuid4().hex[:8]}"
    s3fs.S3FileSystem(**s3_server).mkdir(bucket)
    return f"s3://{bucket}", s3_server


@pytest.fixture
def far_s3(s3):
    """The URL of a new bucket, options that reach it through a proxy, and that proxy."""
    url, options = s3
    with proxy(options["endpoint_url"]) as between:
        yield url, {**options, "endpoint_url": between.url}, between


@pytest.fixture(scope="session")
def small():
    """A gravity survey that takes no time, with its matrix as ``dense``."""
    survey = ts.problems.gravity_survey(150, shape=(8, 12, 20))
    return Workload(survey, None)


class Workload:
    def __init__(self, survey, folder):
        self.b, self.x, self.sigma, self.weights = survey.b, survey.x, survey.sigma, survey.weights
        self.grid, self.dense = survey.A.grid, dense(survey.A)
        self.A = ts.open_matrix(self.dense, grid=self.grid)
        if folder is not None:
            self.M = ts.compress(self.A, folder / "M.zarr", tol=0.01, weights=self.weights)

    @functools.cached_property
    def s(self):
        return singular_values(self.dense)


@pytest.fixture(scope="session")
def medium(tmp_path_factory):
    """Workload G at a seventh of its size, since the oracles cost rows² x columns."""
    survey = ts.problems.gravity_survey(1024, shape=(16, 48, 48))
    return Workload(survey, tmp_path_factory.mktemp("medium"))


@pytest.fixture
def G(tmp_path_factory):
    """Workload G: 2,048 stations over 32 x 64 x 64 prisms, and its compressed form at 1 %."""
    return Workload(ts.problems.gravity_survey(2048), tmp_path_factory.mktemp("G"))


@pytest.fixture(scope="session")
def lake(public_data, tmp_path_factory):
    """Half of the Clear Lake stations over 8 x 64 x 64 prisms."""
    stations, grid, b, weights = clear_lake(public_data)
    A = ts.problems.gravity(stations, grid)
    matrix = dense(A)
    M = ts.compress(matrix, tmp_path_factory.mktemp("lake") / "M.zarr", grid=grid, weights=weights)
    exact = WideTikhonov(matrix, b, 1.5, weights)
    return SimpleNamespace(A=A, dense=matrix, M=M, b=b, weights=weights, exact=exact)


@pytest.fixture(scope="session")
def example():
    """Writes the survey and the jobs of deploy/ to a folder or bucket."""
    return runpy.run_path(str(DEPLOY / "example_data.py"))["main"]


@pytest.fixture(scope="session")
def nightly_model(example, tmp_path_factory):
    """What deploy/nightly.toml gives on this machine's cores."""
    folder = tmp_path_factory.mktemp("nightly")
    example(str(folder))
    return ts.run(folder / "nightly.toml").x


@pytest.fixture
def gives_nightly_model(nightly_model):
    def check(output):
        found = ts.read_vector(f"{latest(output)[0]}/model.npy")
        assert distance(found, nightly_model) < 1e-5

    return check


@pytest.fixture(scope="session")
def gateway(tmp_path_factory):
    """The environment of a client of a real dask-gateway-server."""
    folder, port = tmp_path_factory.mktemp("gateway"), free_port()
    passed = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
    (folder / "config.py").write_text(
        f"c.Proxy.address = '127.0.0.1:{port}'\n"
        f"c.DaskGateway.address = '127.0.0.1:{free_port()}'\n"
        "c.DaskGateway.backend_class = 'dask_gateway_server.backends.local.UnsafeLocalBackend'\n"
        f"c.UnsafeLocalBackend.clusters_directory = {str(folder)!r}\n"
        f"c.ClusterConfig.environment = {passed!r}\n"
        "c.ClusterConfig.scheduler_cmd = ['dask', 'scheduler']\n"
        "c.ClusterConfig.worker_cmd = ['dask', 'worker', '--host', '127.0.0.1']\n"
    )
    with background(["dask-gateway-server", "--config", str(folder / "config.py")]):
        wait_for_port(port)
        yield {"DASK_GATEWAY__ADDRESS": f"http://127.0.0.1:{port}"}
