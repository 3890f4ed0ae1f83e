"""The commands and job files of deploy/, run as they are written. Only addresses are replaced."""

import itertools
import re
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml
from oracles import distance
from processes import DEPLOY, background, environment, finished, free_port, latest, wait_for_port

import terasolve as ts
from terasolve.store.location import Location


def compose():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    assert not any("ports" in service for service in services.values())
    commands = {name: service["command"] for name, service in services.items()}
    return commands, services["job"]["environment"]["DASK_SCHEDULER_ADDRESS"]


def kubernetes():
    commands, addresses = {}, set()
    for resource in yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text()):
        spec = resource["spec"].get("jobTemplate", resource)["spec"]
        assert spec.get("type", "ClusterIP") == "ClusterIP"
        for container in spec.get("template", {}).get("spec", {}).get("containers", []):
            commands[container["name"]] = container["command"]
            addresses |= {variable["value"] for variable in container["env"] if "value" in variable}
    (address,) = addresses
    return commands, address


@pytest.mark.parametrize("manifest", [compose, kubernetes])
def test_cluster_manifest(manifest, s3, example, gives_nightly_model):
    (commands, address), port = manifest(), free_port()

    def here(words):
        text = re.sub(r"(?<=--host )\S+|(?<=tcp://)[\w-]+", "127.0.0.1", " ".join(words))
        text = text.replace("8786", str(port)).replace("s3://terasolve", s3[0])
        return text.replace("/opt/terasolve/deploy", str(DEPLOY)).split()

    variables = {"DASK_SCHEDULER_ADDRESS": here([address])[0]}
    with ExitStack() as stack:
        stack.enter_context(background(here(commands["scheduler"]), **variables))
        wait_for_port(port)
        for _ in range(2):
            stack.enter_context(background(here(commands["worker"]), **variables))
        if "example" in commands:
            finished(here(commands["example"]))
        else:
            example(s3[0])
        finished(here(commands["job"]), **variables)
    gives_nightly_model(f"{s3[0]}/results")


def test_the_storage_service_is_where_the_others_look_for_it():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    storage, client = services["storage"], services["job"]["environment"]
    after = dict(itertools.pairwise(storage["command"]))
    port, health = after["--port"], after["--health"]
    assert client["AWS_ENDPOINT_URL"] == f"http://storage{port}"
    assert storage["healthcheck"]["test"][-1] == f"http://127.0.0.1{port}{health}"
    assert storage["environment"] == {
        "ROOT_ACCESS_KEY": client["AWS_ACCESS_KEY_ID"],
        "ROOT_SECRET_KEY": client["AWS_SECRET_ACCESS_KEY"],
    }


def test_the_example_makes_its_own_bucket(s3, example):
    example(f"{s3[0]}-new")
    assert "nightly.toml" in Location.of(f"{s3[0]}-new").stamps()


def test_aws_batch_command_writes_only_where_its_role_may(s3, example, gives_nightly_model):
    template = yaml.load((DEPLOY / "aws-batch.yaml").read_text(), yaml.BaseLoader)
    command = template["Resources"]["Job"]["Properties"]["ContainerProperties"]["Command"]
    url = f"{s3[0]}/survey"
    example(url)
    before = set(Location.of(s3[0]).stamps().items())
    finished([word.replace("s3://${Bucket}/${Prefix}", url) for word in command])
    gives_nightly_model(f"{url}/results")
    changed = before ^ set(Location.of(s3[0]).stamps().items())
    assert {name[:15] for name, _ in changed} == {"survey/results/"}


def test_slurm_script_with_a_stand_in_for_the_queue(example, nightly_model):
    example("survey")
    scripts = {
        "sbatch": 'cp "$1" "job$$"; bash "job$$" >/dev/null 2>&1 & echo "Submitted batch job $!"',
        "scancel": "true",
    }
    Path("bin").mkdir()
    for name, body in scripts.items():
        Path("bin", name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        Path("bin", name).chmod(0o755)
    loopback = {"DASK_JOBQUEUE__SLURM__SCHEDULER_OPTIONS": "{'host': '127.0.0.1'}"}
    path = f"{Path('bin').resolve()}:{environment()['PATH']}"
    finished([DEPLOY / "slurm.sh", "survey/slurm.toml"], PATH=path, **loopback)
    folder, record = latest("survey/results")
    assert record["stages"]["solve"]["chi2_from"] == "matrix"
    assert distance(ts.read_vector(f"{folder}/model.npy"), nightly_model) < 0.03


def test_the_hub_exposes_nothing_and_uses_this_version():
    values = yaml.safe_load((DEPLOY / "jupyterhub.yaml").read_text())
    hub, gateway = values["jupyterhub"], values["dask-gateway"]
    assert hub["proxy"]["service"]["type"] == gateway["traefik"]["service"]["type"] == "ClusterIP"
    assert (
        hub["singleuser"]["image"]["tag"]
        == gateway["gateway"]["backend"]["image"]["tag"]
        == ts.__version__
    )
