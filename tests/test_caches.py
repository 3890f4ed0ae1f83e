"""A read-only installation with no home folder, as in a container."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
from processes import finished

import terasolve as ts
from terasolve.caches import private_cache, writable

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Permissions as Linux has them.")

# Root may write anywhere, unless it gives up that right.
UNPRIVILEGED = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] if os.geteuid() == 0 else []

COMPILES = """
import numba
from terasolve.problems.prisms import plus_distance
assert plus_distance(1.0, 0.0, 1.0) == 2 and not numba.config.CACHE_DIR
print(plus_distance.stats.cache_path, len(plus_distance.stats.cache_hits))
"""
DRAWS_AND_STARTS_A_WORKER = """
from terasolve.report.canvas import new_figure, png
figure = new_figure()
figure.suptitle("Fonts")
assert png(figure)
from distributed import Client
where = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
with Client(processes=False, n_workers=1, **where) as client:
    assert client.submit(lambda: plus_distance(1.0, 0.0, 1.0)).result() == 2
"""


@pytest.fixture
def private(tmp_path, monkeypatch):
    """Where this user's caches belong, in a temporary folder that anyone may write to."""
    shared = tmp_path / "tmp"
    shared.mkdir()
    shared.chmod(0o1777)
    monkeypatch.setattr(tempfile, "tempdir", str(shared))
    return shared / f"terasolve-{os.geteuid()}"


def test_a_read_only_installation_with_no_home(tmp_path, private):
    root, uncached = tmp_path / "root", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(ts.__file__).parent, root / "terasolve", ignore=uncached)
    for folder, _, _ in os.walk(root):
        os.chmod(folder, 0o555)

    def python(code):
        variables = [f"PYTHONPATH={root}", f"HOME={root}/absent", f"TMPDIR={private.parent}"]
        return finished([*UNPRIVILEGED, "env", "-i", *variables, sys.executable, "-c", code])

    first = python(COMPILES + DRAWS_AND_STARTS_A_WORKER)
    folder, loaded = first.stdout.split()
    assert (Path(folder).parent, loaded) == (private / "numba", "0")
    assert list(private.glob("matplotlib/font*.json"))
    assert "MPLCONFIGDIR" not in first.stderr
    assert python(COMPILES).stdout.split() == [folder, "1"]
    private.chmod(0o777)
    assert python(COMPILES).stdout.split() == ["None", "0"]


def a_link(private):
    Path("elsewhere").mkdir(mode=0o700)
    private.symlink_to(Path("elsewhere").resolve())


def open_to_its_group(private):
    private.mkdir()
    private.chmod(0o770)


def open_to_renaming(private):
    private.parent.chmod(0o777)


def of_another_user(private):
    if os.geteuid():
        pytest.skip("Only root can give a folder away.")
    private.mkdir(mode=0o700)
    os.chown(private, 12345, -1)


@pytest.mark.parametrize(
    "spoil", [a_link, open_to_its_group, open_to_renaming, of_another_user, Path.touch]
)
def test_a_folder_that_others_could_have_filled_is_not_used(private, spoil):
    assert private_cache("numba") == str(private / "numba")
    shutil.rmtree(private)
    spoil(private)
    assert private_cache("numba") is None


def test_an_unknown_home_is_not_made_in_the_working_folder():
    assert not writable("~/.cache/numba")
    assert not os.listdir()
