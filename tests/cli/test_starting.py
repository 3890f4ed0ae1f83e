"""What a new process loads, and what it says while it compiles."""

import ast
import graphlib
import importlib
import inspect
import os
import subprocess
import sys
from pathlib import Path

import pytest

import terasolve as ts
from terasolve.cli import COMMANDS, function_of

SOURCE = Path(ts.__file__).parent


def python(code, *arguments, **environment):
    command = [sys.executable, "-c", code, *arguments]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


AS_A_MODULE = """
import atexit, runpy, sys
atexit.register(lambda: print(*sys.modules, file=sys.stderr))
runpy.run_module("terasolve", run_name="__main__")
"""


@pytest.mark.parametrize("line", ["--help", "--version", "demo --help", "run --help"])
def test_help_loads_no_numerical_library(line):
    done = python(AS_A_MODULE, *line.split())
    assert "terasolve" in done.stdout
    loaded = set(done.stderr.split())
    assert "typer" in loaded
    assert not loaded & {"numpy", "scipy", "dask", "distributed", "numba"}


def test_help_lists_each_command_with_its_own_summary(run):
    listed = " ".join(run("--help").split())
    for name in COMMANDS:
        assert " ".join([name, *inspect.getdoc(function_of(name)).split()[:3]]) in listed
    assert "No such command" in run("solv", code=2)


AFTER_A_BARE_IMPORT = """
import pickle, terasolve
assert {*terasolve.__all__, "__version__"} <= set(dir(terasolve))
assert terasolve.errors.DamagedStoreError and terasolve.spaces.mesh.Mesh is terasolve.Mesh
assert not hasattr(terasolve, "slove") and not hasattr(terasolve.spaces, "gird")
from terasolve import *
assert pickle.loads(pickle.dumps(solve)) is terasolve.drivers.solve.solve
assert problems.gravity(([0], [0], [1]), Grid.from_edges([0, -1], [0, 1], [0, 1])).shape == (1, 1)
"""


def test_names_and_modules_are_there_after_a_bare_import():
    python(AFTER_A_BARE_IMPORT)


def test_type_checkers_see_the_names_that_programs_get():
    nodes = ast.walk(ast.parse((SOURCE / "__init__.py").read_bytes()))
    typed = {
        alias.name: getattr(importlib.import_module(node.module), alias.name)
        for node in nodes
        if isinstance(node, ast.ImportFrom) and node.module.startswith("terasolve")
        for alias in node.names
    }
    assert typed == {name: getattr(ts, name) for name in ts.__all__}


def test_any_module_can_be_imported_first():
    """A worker starts from whichever module a block names, so imports may form no cycle."""
    files = {
        ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in SOURCE.rglob("*.py")
    }
    needs = {module: set() for module in files}
    for module, path in files.items():
        for node in ast.parse(path.read_bytes()).body:
            if isinstance(node, ast.ImportFrom) and node.module in files:
                named = (f"{node.module}.{alias.name}" for alias in node.names)
                needs[module] |= {name if name in files else node.module for name in named}
    assert "terasolve.arrays" in needs["terasolve.operators.sources"]
    graphlib.TopologicalSorter(needs).prepare()


COMPILES = """
import sys, numba
from terasolve.problems.prisms import plus_distance
numba.njit(lambda: 0)()
print("not ours", file=sys.stderr)
plus_distance(1.0, 0.0, 1.0), plus_distance(1, 0, 1)
"""
ON_A_WORKER = """
from distributed import Client
from terasolve.problems.prisms import plus_distance
where = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
with Client(processes=False, n_workers=1, **where) as client:
    assert client.submit(lambda: plus_distance(1.0, 0.0, 1.0)).result() == 2
"""


def test_compiling_is_told_once_and_loading_never(tmp_path):
    first, second = (python(COMPILES, NUMBA_CACHE_DIR=str(tmp_path)).stderr for _ in range(2))
    assert [line.split()[0] for line in first.splitlines()] == ["not", "Compiling"]
    assert second == "not ours\n"


def test_workers_compile_in_silence(tmp_path):
    assert "Compiling" not in python(ON_A_WORKER, NUMBA_CACHE_DIR=str(tmp_path)).stderr
    assert list(tmp_path.rglob("*.nbc"))
