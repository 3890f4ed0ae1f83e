import importlib
import logging
import os
import threading
from pathlib import Path

import numpy as np
import pytest
from oracles import distance, own_process, random, tikhonov

import terasolve as ts
from terasolve.cluster import progress


def test_workers_read_their_own_blocks(client):
    A = ts.from_rows(own_process, shape=(8, 1), block_rows=1)
    assert set(A @ np.ones(1)) == set(client.run(os.getpid).values())


def test_solve_streams_on_the_workers_when_it_must(client, rng):
    matrix, b = random(rng, (300, 1500)), random(rng, 300)
    np.save("A.npy", matrix)
    r = ts.solve(ts.open_matrix("A.npy"), b, damping=5.0, memory="4MB")
    assert distance(r.x, tikhonov(matrix, b, 5.0)) < 1e-6


def test_a_workers_error_reaches_the_caller(client):
    np.save("A.npy", np.full((3, 3), np.nan))
    with pytest.raises(ts.TerasolveError, match="Row 0 "):
        ts.compress(ts.open_matrix("A.npy"), "M.zarr")


def test_code_that_cannot_reach_the_workers_kills_none(client, monkeypatch):
    before = client.run(os.getpid)
    Path("only_here.py").write_text("def rows(start, stop): return [[1.0]]")
    monkeypatch.syspath_prepend(Path.cwd())
    rows = importlib.import_module("only_here").rows
    with pytest.raises(ts.TerasolveError, match="No module named 'only_here'"):
        ts.from_rows(rows, shape=(1, 1)) @ np.ones(1)
    lock = threading.Lock()
    with pytest.raises(ts.TerasolveError, match="picklable"):
        ts.from_rows(lambda start, stop: lock, shape=(1, 1)) @ np.ones(1)
    assert client.run(os.getpid) == before


def test_wrong_client(cluster):
    with pytest.raises(ts.TerasolveError, match="not LocalCluster"):
        ts.svd(np.eye(2), rank=1, client=cluster)


@pytest.mark.parametrize("terminal", [False, True])
def test_bars_in_a_terminal_and_lines_in_a_log(monkeypatch, capsys, caplog, terminal):
    monkeypatch.setattr(progress, "_BAR_DELAY", 0)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(terminal)))
    monkeypatch.setenv("TERM", "xterm")
    with caplog.at_level(logging.INFO, "terasolve"):
        ts.compress(ts.from_rows(own_process, shape=(3, 1), block_rows=1), "M.zarr")
    assert ("\x1b[" in capsys.readouterr().err) == terminal
    assert ("3/3" in caplog.text) != terminal
