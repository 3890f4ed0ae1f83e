"""The cluster that a job asks for, started and stopped around it."""

import importlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask.config
import distributed
from dask.utils import parse_timedelta

from terasolve.errors import InfrastructureError, TerasolveError
from terasolve.job.spec import Cluster
from terasolve.store.secrets import scrubbed

_RESTART_KEY = "distributed.deploy.lost-worker-timeout"
_JOBQUEUE_CLASSES = {"htcondor": "HTCondorCluster", "moab": "MoabCluster"}


@contextmanager
def cluster_for(spec: Cluster) -> Iterator[distributed.Client | None]:
    """An active client. None leaves the choice as it is for any call: see `compress`."""
    with ExitStack() as stack:
        try:
            client = _connect(spec, stack)
        except TerasolveError:
            raise
        except Exception as error:  # Each launcher has exceptions of its own.
            kind = (
                TerasolveError if isinstance(error, TypeError | ValueError) else InfrastructureError
            )
            message = f"Cannot start or reach the cluster: {error}"
            raise kind(scrubbed(message, spec.options_)) from None
        yield client


def _connect(spec: Cluster, stack: ExitStack) -> distributed.Client | None:
    options, kind = dict(spec.options_), spec.kind
    address = spec.address or dask.config.get("scheduler-address", None)
    if kind == "auto":
        kind = "scheduler" if address else "local" if spec.workers or options else kind
    if kind == "auto":
        return None
    if kind == "scheduler":
        if not address and "scheduler_file" not in options:
            raise TerasolveError("[cluster] needs an address, or DASK_SCHEDULER_ADDRESS to be set.")
        client: distributed.Client = stack.enter_context(distributed.Client(address, **options))
        if spec.workers:
            client.wait_for_workers(spec.workers, timeout=600)
        return client
    if kind == "local":
        # Dask gives up for good on a worker that takes 15 s to restart, as on a busy machine.
        restart = max(parse_timedelta(dask.config.get(_RESTART_KEY)), 600)
        stack.enter_context(dask.config.set({_RESTART_KEY: restart}))
        limit = {"memory_limit": spec.memory} if spec.memory else {}
        private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        cluster = distributed.LocalCluster(n_workers=spec.workers, **private | limit | options)
    elif kind == "gateway":
        gateway = stack.enter_context(_package("dask_gateway", "gateway").Gateway(spec.address))
        cluster = gateway.new_cluster(**options)
    else:
        cluster = _jobqueue(spec, options)
    stack.enter_context(cluster)
    if kind != "local":
        cluster.scale(spec.workers or 1)
    client = cluster.get_client() if kind == "gateway" else distributed.Client(cluster)
    stack.enter_context(client)
    return client


def _jobqueue(spec: Cluster, options: dict[str, Any]) -> Any:
    """Other users share the network, so the cluster gets its own TLS keys and no open dashboard."""
    name = _JOBQUEUE_CLASSES.get(spec.system, f"{spec.system.upper()}Cluster")
    make = getattr(_package("dask_jobqueue", "jobqueue"), name)
    configured = dask.config.get(f"jobqueue.{spec.system}.scheduler-options", None) or {}
    scheduler = {
        "dashboard_address": "127.0.0.1:0",
        **configured,
        **options.pop("scheduler_options", {}),
    }
    memory = {"memory": spec.memory} if spec.memory else {}
    return make(
        scheduler_options=scheduler, **{"security": True, "processes": 1} | memory | options
    )


def _package(name: str, extra: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise TerasolveError(
            f"This cluster needs {name}: install terasolve with [{extra}]."
        ) from None
