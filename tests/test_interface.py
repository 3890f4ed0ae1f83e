"""Functions, flags, job files and the docs use the same names."""

import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import terasolve as ts
from terasolve.cli import COMMANDS, function_of
from terasolve.job import spec
from terasolve.solvers.choice import METHODS

DOCS = Path(__file__).parents[1] / "docs"


def options(function):
    parameters = inspect.signature(function).parameters.values()
    return {parameter.name for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY}


@pytest.mark.parametrize(
    "name", ["convert", "compress", "svd", "kronecker", "solve", "run", "verify"]
)
def test_every_option_is_a_flag(name):
    flags = set(inspect.signature(function_of(name)).parameters)
    assert options(getattr(ts, name)) - {"callback"} <= flags


@pytest.mark.parametrize("name", ["compress", "svd", "solve"])
def test_job_keys_are_options_and_are_documented(name):
    keys = set(getattr(spec, name.title()).model_fields)
    assert keys <= options(getattr(ts, name))
    (row,) = re.findall(rf"^\| `\[{name}\]` \|(.*)", (DOCS / "jobs.md").read_text(), re.MULTILINE)
    assert keys <= set(re.findall(r"`(\w+)", row))


USES_THE_NEW_OPTION = """
import numpy as np, terasolve as ts
from terasolve.cli import app
import terasolve.drivers.solve as module
solve_with = module.solve_with
def watched(A, b, given, **planned):
    print("got", given.first_guess.tolist())
    return solve_with(A, b, given, **planned)
module.solve_with = watched
np.save("G.npy", np.eye(2)), np.save("v.npy", [3.0, 4.0])
ts.solve("G.npy", [1, 1], damping=1, first_guess=np.load("v.npy"))
app("solve G.npy v.npy x.npy --damping 1 --first-guess v.npy".split(), standalone_mode=False)
job = {"format_version": 1, "output": "out", "matrix": {"source": "G.npy"}, "data": {"b": "v.npy"}}
job |= {"solve": {"damping": 1, "first_guess": "v.npy"}, "report": {"checkerboard": False}}
assert "first_guess" in ts.run(job).record["inputs"]
"""


def test_a_line_in_the_table_makes_a_keyword_a_flag_and_a_key():
    table = shutil.copytree(Path(ts.__file__).parent, Path("new/terasolve")) / "drivers/options.py"
    line = '    first_guess: Any = option("cells", "To start from.")\n'
    table.write_text(table.read_text().replace("    seed:", f"{line}    seed:"))
    printed = subprocess.check_output(
        [sys.executable, "-c", USES_THE_NEW_OPTION],
        env=os.environ | {"PYTHONPATH": "new"},
        text=True,
    )
    assert printed.count("got [3.0, 4.0]") == 3


def test_every_public_name_is_in_the_reference_and_every_method_is_measured():
    listed = set(re.findall(r"`([\w.]+)", (DOCS / "reference.md").read_text()))
    for module in (ts, ts.problems, ts.surveys, ts.appraisal, ts.plot):
        assert set(module.__all__) <= listed
    assert set(COMMANDS) <= listed
    tables = re.findall(
        r"<!-- \w+ -->(.*?)<!-- end -->", (DOCS / "methods.md").read_text(), re.DOTALL
    )
    assert set(METHODS) <= set(re.findall(r'`"([\w-]+)"`', "".join(tables)))
