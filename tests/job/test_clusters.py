"""Jobs through separately started Dask processes."""

import shutil
from pathlib import Path

import fsspec
import numpy as np
import pytest
import trustme
import zarr
from distributed import Client
from processes import dask_cluster, finished

import terasolve as ts


def with_cluster(url, table):
    with (
        fsspec.open(f"{url}/nightly.toml", "rt") as job,
        fsspec.open(f"{url}/job.toml", "wt") as new,
    ):
        new.write(f"{job.read()}\n[cluster]\n{table}\n")
    return ["terasolve", "run", f"{url}/job.toml"]


def test_scheduler_with_tls(s3, example, gives_nightly_model):
    authority = trustme.CA()
    authority.cert_pem.write_to_path("ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path("both.pem")
    prefix = "DASK_DISTRIBUTED__COMM__"
    tls = {f"{prefix}REQUIRE_ENCRYPTION": "True", f"{prefix}TLS__CA_FILE": "ca.pem"}
    tls |= {f"{prefix}TLS__{role}__CERT": "both.pem" for role in ("CLIENT", "SCHEDULER", "WORKER")}
    example(s3[0])
    with dask_cluster("tls", **tls) as address:
        finished(with_cluster(s3[0], f'address = "{address}"\nworkers = 2'), **tls)
    gives_nightly_model(f"{s3[0]}/results")


def test_gateway(s3, gateway, example, gives_nightly_model):
    example(s3[0])
    finished(with_cluster(s3[0], 'kind = "gateway"\nworkers = 2'), **gateway)
    gives_nightly_model(f"{s3[0]}/results")


@pytest.mark.parametrize(
    ("stand_in", "message"),
    [
        ("raise ImportError('No module named terasolve')", "has no working terasolve"),
        ("__version__ = '0.0.1'", "has terasolve 0.0.1"),
    ],
)
def test_worker_without_this_terasolve(stand_in, message):
    Path("other").mkdir()
    Path("other/terasolve.py").write_text(stand_in)
    with (
        dask_cluster(worker_environment={"PYTHONPATH": "other"}) as address,
        Client(address),
        pytest.raises(ts.TerasolveError, match=f"The worker tcp://127.0.0.1:.* {message}"),
    ):
        ts.compress(np.eye(3), "M.zarr")


@pytest.mark.parametrize("name", ["G.zarr", "G.npy"])
def test_worker_that_cannot_see_the_source(client, name):
    Path("mounted").mkdir()
    zarr.create_array("mounted/G.zarr", data=np.ones((3, 3)))
    np.save("mounted/G.npy", np.ones((3, 3)))
    A = ts.open_matrix(f"mounted/{name}")
    shutil.move("mounted", "unmounted")
    with pytest.raises(ts.TerasolveError, match="cannot be seen from"):
        A @ np.ones(3)


def test_worker_that_cannot_see_the_output(client):
    # Each process has a memory file system of its own.
    with pytest.raises(ts.InfrastructureError, match="a worker cannot see that path"):
        ts.compress(np.eye(3), "memory://M.zarr")
