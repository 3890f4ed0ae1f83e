import json
import threading
import time
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from processes import environment, wait_until

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_and_draws(path, request, tmp_path):
    extra = request.getfixturevalue("gateway") if "cluster" in path.stem else {}
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=200).execute(env=environment(TMPDIR=str(tmp_path), **extra))
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    assert any("image/png" in data for data in shown)
    assert any("<table>" in data.get("text/html", "") for data in shown)
    assert "Warning" not in json.dumps([cell.get("outputs") for cell in notebook.cells])


SLOW = """
import time, numpy as np, terasolve as ts
from distributed import Client

client = Client({address!r})

def rows(start, stop):
    with open({log!r}, "a") as file:
        file.write(".")
    time.sleep(0.1)
    return np.ones((1, 3))

A = ts.from_rows(rows, shape=(2000, 3), block_rows=1)
"""


@pytest.mark.parametrize("call", ["A @ np.ones(3)", "ts.compress(A, 'M.zarr')"])
def test_a_cell_shows_a_bar_and_its_interrupt_cancels_the_work(cluster, call):
    log, code = Path("log").resolve(), nbformat.v4.new_code_cell
    log.touch()
    cells = [code(SLOW.format(address=cluster.scheduler_address, log=str(log))), code(call)]
    runner, bars = NotebookClient(nbformat.v4.new_notebook(cells=cells), allow_errors=True), []
    runner.reset_execution_trackers()

    def interrupt():
        wait_until(lambda: "<progress" in json.dumps(cells[1].outputs))
        bars.append(True)
        runner.km.provisioner.process.send_signal(2)

    with runner.setup_kernel(env=environment()):
        runner.execute_cell(cells[0], 0)
        threading.Thread(target=interrupt, daemon=True).start()
        runner.execute_cell(cells[1], 1)
        assert (bars, cells[1].outputs[-1].ename) == ([True], "KeyboardInterrupt")
        time.sleep(1)
        stopped = len(log.read_text())
        time.sleep(0.5)
        assert len(log.read_text()) == stopped < 500
