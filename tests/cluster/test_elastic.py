"""Workers that join, leave and lag. They are threads of this process, so their work can be seen."""

import asyncio
import itertools
import logging
import os
import time
import warnings
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import dask.config
import numpy as np
import pytest
from distributed import Client, Status, Worker, get_worker
from oracles import distance, random, tikhonov
from processes import wait_until

import terasolve as ts
from terasolve.cluster import crew, deal, errands, mapping
from terasolve.cluster.dask_runner import DaskRunner, choose_runner
from terasolve.cluster.threads import watched
from terasolve.lowrank import by_columns, by_vectors, plan
from terasolve.operators import passes
from terasolve.operators.shares import Shelf

MATRIX = np.random.default_rng(0).standard_normal((240, 1500)) * np.geomspace(1, 0.1, 240)[:, None]
#: Called wherever a block is read. Tasks find it here, since they run in this process.
HOOKS = []
LIMITS = "target", "spill", "pause"


def rows(start, stop):
    for hook in HOOKS:
        hook()
    return MATRIX[start:stop].copy()


def matrix():
    return ts.from_rows(rows, shape=MATRIX.shape, block_rows=10, version="1")


def at_call(number, action):
    calls = itertools.count(1)
    return lambda: next(calls) == number and action()


class Pool:
    """A real scheduler, and real workers that can be added and dropped from any thread."""

    def __init__(self, cluster, client):
        self.scheduler, self.client, self.workers = cluster.scheduler, client, []

    def add(self, count=1, memory="2GB"):
        async def start():
            options = {
                "nthreads": 1,
                "memory_limit": memory,
                "host": "127.0.0.1",
                "dashboard_address": "127.0.0.1:0",
            }
            return await Worker(self.scheduler.address, **options)

        self.workers += [self.client.sync(start) for _ in range(count)]

    def drop(self, *workers):
        for worker in workers:
            self.workers.remove(worker)
            self.client.sync(self.scheduler.remove_worker, worker.address, stimulus_id="test")

    def loaded(self):
        """The bytes of blocks that each worker keeps."""
        return [
            sum(
                block.nbytes
                for shelf in list(worker.data.values())
                if isinstance(shelf, Shelf)
                for block in shelf._kept.values()
            )
            for worker in self.workers
        ]


@pytest.fixture
def pool(start_cluster, monkeypatch):
    monkeypatch.setattr(crew, "_SECONDS_BETWEEN_LOOKS", 0.02)
    with (
        # This process's size says nothing about one worker's.
        dask.config.set({f"distributed.worker.memory.{limit}": False for limit in LIMITS}),
        # A client that is closed twice leaves itself as Dask's scheduler.
        dask.config.set(scheduler=None),
        start_cluster(0, processes=False, protocol="tcp", silence_logs=logging.CRITICAL) as cluster,
        Client(cluster) as client,
    ):
        yield (made := Pool(cluster, client))
        HOOKS.clear()
        for worker in made.workers:
            client.sync(worker.close)


def who(item):
    for hook in HOOKS:
        hook()
    return get_worker().address


def who_slowly(item):
    time.sleep(0.01)
    return who(item)


def test_workers_that_join_a_map_get_items_unless_they_are_too_small(pool):
    pool.add()
    HOOKS.append(at_call(2, lambda: (pool.add(memory="1GB"), pool.add(5))))
    done = choose_runner().map(who_slowly, range(60), "test")
    assert set(done) == {worker.address for worker in pool.workers} - {pool.workers[1].address}


def stalls(slow):
    while get_worker().address == slow:
        list(watched(iter([time.sleep(0.01)])))
    return get_worker().address


def test_a_late_item_is_called_back_and_done_elsewhere(pool, monkeypatch):
    monkeypatch.setattr(mapping, "_LEAST_SECONDS", 0.3)
    pool.add(2)
    slow, quick = (worker.address for worker in pool.workers)
    assert choose_runner().map(stalls, [slow] * 8, "test") == [quick] * 8


def test_passes_are_dealt_again_within_each_workers_room(pool, rng):
    pool.add(4)
    runner, x = choose_runner(memory="6MB"), random(rng, (1500, 1))
    ready, expected = matrix()._passes(runner), MATRIX.T @ (MATRIX @ x)
    assert np.array_equal(ready.fused(x)[1], ready.fused(x)[1])
    assert pool.loaded() == [MATRIX.nbytes // 4] * 4

    pool.drop(*pool.workers[1:])
    for _ in range(2):
        assert distance(ready.fused(x)[1], expected) < 1e-14
        assert MATRIX.nbytes // 4 <= pool.loaded()[0] <= ready.resident
    assert MATRIX.nbytes // 4 < ready.resident <= 0.85 * runner.budget.working < MATRIX.nbytes

    pool.add(5)
    wait_until(lambda: runner.count_workers() == 6)
    assert distance(ready.fused(x)[1], expected) < 1e-14
    assert pool.loaded() == [MATRIX.nbytes // 6] * 6


def test_fewer_workers_take_fewer_vectors_at_a_time(pool, rng):
    pool.add(2)
    runner = choose_runner(memory="6MB")
    runner.here.budget = choose_runner().here.budget
    ready = matrix()._passes(runner, resident=0)
    X = random(rng, (1500, max(ready.widest(count, MATRIX.dtype) for count in range(100))))
    scale, offset = random(rng, (240, 1)), random(rng, (240, X.shape[1]))
    pool.drop(pool.workers[0])
    wait_until(lambda: runner.count_workers() == 1)
    r, z = ready.fused(X, scale=scale, offset=offset)
    assert ready.count == 2
    assert distance(r, scale * (MATRIX @ X) - offset) < 1e-14
    assert distance(z, MATRIX.T @ (scale * r)) < 1e-14


def test_loaded_blocks_make_way_for_the_rows_of_a_lost_worker(pool):
    pool.add(2)
    runner = choose_runner(memory="6MB")
    A = ts.from_rows(lambda a, b: np.ones((b - a, 24)), shape=(16_000, 24), block_rows=400)
    ready, x = A._passes(runner), np.ones((24, 1))
    ready.fused(x)
    (before, _), vectors = pool.loaded(), 3 * 8 * 16_000
    assert before + vectors > runner.budget.working
    pool.drop(pool.workers[0])
    wait_until(lambda: runner.count_workers() == 1)
    assert np.all(ready.fused(x)[1] == 24 * 16_000)
    assert 0 < pool.loaded()[0] <= runner.budget.working - vectors


def test_a_worker_that_joins_a_long_pass_takes_pieces_of_it(pool, monkeypatch, rng):
    monkeypatch.setattr(passes, "_PIECE_BYTES", 1)
    monkeypatch.setattr(passes, "_PIECE_BLOCKS", 2)
    pool.add()
    ready, x = matrix()._passes(choose_runner(), resident=0), random(rng, (1500, 1))
    HOOKS.extend([at_call(1, pool.add), lambda: time.sleep(0.01)])
    assert distance(ready.forward(x), MATRIX @ x) < 1e-14
    assert pool.workers[1].state.executed_count >= 3


def unit_unless_slow(slow):
    time.sleep(0.04 if get_worker().address == slow else 0.001)
    return np.array([get_worker().address == slow, 1])


def test_a_slow_worker_is_dealt_less(pool, monkeypatch):
    monkeypatch.setattr(deal, "_SECONDS", 0)
    pool.add(2)
    runner, items = choose_runner(), [pool.workers[0].address] * 12
    counts = (runner.total(unit_unless_slow, items, "test").tolist() for _ in range(20))
    assert next(counts) == [6, 12]
    assert next(count for count in counts if count[0] < 4)[1] == 12


def test_noise_in_the_times_changes_no_deal(rng):
    dealt = deal.Deal(np.ones(100))
    hands = dealt.hands("abcd")
    for number in range(200):
        seconds = rng.uniform(10, 12, 4)
        seconds[0] += 30 * (number % 10 == 0)
        dealt.record(dict.fromkeys("abcd", 25), dict(zip("abcd", seconds, strict=True)))
    assert dealt.hands("abcd") == hands


class Listed(list):
    def merged(self, later):
        return Listed(self + later)


def listed(common, placed, items, workplace):
    who(items)
    return Listed(items)


def test_a_sum_repeats_only_what_was_lost(pool):
    pool.add(5)
    runner, calls = choose_runner(), []
    HOOKS.extend([lambda: calls.append(1), at_call(5, lambda: pool.drop(get_worker()))])
    assert sorted(runner.share_out(listed, None, None, "abcde", "test", 5)) == list("abcde")
    assert len(calls) == 6


def test_many_losses_are_borne_but_not_an_item_that_kills_every_worker(pool, monkeypatch):
    monkeypatch.setattr(errands, "_ATTEMPTS", 4)
    pool.add()
    runner, calls = choose_runner(), itertools.count(1)

    def replace():
        with suppress(ValueError):
            pool.drop(get_worker())
            pool.add()

    HOOKS.append(lambda: next(calls) % 5 or replace())
    assert len(set(runner.map(who, range(24), "test"))) > 4
    HOOKS[:] = [replace]
    with pytest.raises(ts.InfrastructureError, match=r"lost 4 times.*lack of memory"):
        runner.map(who, [0], "test")


@pytest.mark.parametrize("way", ["by columns", "by vectors"])
def test_svd_goes_on_with_one_worker_of_three(pool, monkeypatch, way):
    options = {"rank": 24, "power_iterations": 1, "memory": "2MB"}
    home, name = (by_columns._Panels, "_adjoint") if way == "by columns" else (by_vectors, "put")
    if way == "by vectors":
        monkeypatch.setattr(plan, "_copy_bytes", lambda operator: None)
    pool.add(3)
    A = ts.from_rows(rows, shape=(60, 1500), block_rows=2)
    expected = ts.svd(MATRIX[:60], rank=24, power_iterations=1).s
    original, lose = getattr(home, name), at_call(4, lambda: pool.drop(*pool.workers[1:]))
    monkeypatch.setattr(home, name, lambda *given: (lose(), original(*given))[1])
    assert distance(ts.svd(A, "S.zarr", **options).s, expected) < 1e-10
    assert len(pool.workers) == 1


def test_a_worker_that_stays_paused_is_left_out(pool, monkeypatch):
    monkeypatch.setattr(crew, "_SECONDS_PAUSED", 0)
    pool.add(2)
    runner = choose_runner()
    (placed,) = runner.place(["blocks"])
    runner.share_out(listed, None, placed, "ab", "test", 2)
    assert pool.workers[1].data
    pool.client.loop.add_callback(setattr, pool.workers[1], "status", Status.paused)
    wait_until(lambda: runner.count_workers() == 1 and not pool.workers[1].data, 10)
    assert runner.total(np.atleast_1d, range(5), "test") == 10


def stranded(pool, monkeypatch, passes_made, work):
    """Lose the only worker after so many passes on it. Returns the checkpoint that is left."""
    # Nothing is saved on the way.
    monkeypatch.setattr("terasolve.store.checkpoint._WORK_OVER_SAVING", 1e15)
    pool.add()
    original, lose = DaskRunner.spread, at_call(passes_made + 1, lambda: pool.drop(*pool.workers))
    monkeypatch.setattr(DaskRunner, "spread", lambda *given: (lose(), original(*given))[1])
    with (
        dask.config.set({"terasolve.worker-timeout": "100ms"}),
        pytest.raises(ts.InfrastructureError, match=r"1 worker.* lost.* 0.1 s.*checkpoint in"),
    ):
        work()
    pool.client.close()
    (file,) = Path().rglob("solve-*.npz")
    with np.load(file) as saved:
        return dict(saved)


@pytest.mark.parametrize("more", [{}, {"store": "kept"}])
def test_with_no_worker_left_a_solve_fails_with_a_checkpoint(pool, monkeypatch, rng, more):
    b = random(rng, 240)
    options = {"damping": 300.0, "rtol": 1e-6, "memory": "6MB", "checkpoint": "saved", **more}
    saved = stranded(pool, monkeypatch, 11, lambda: ts.solve(matrix(), b, **options))
    assert distance(saved["residual"], b[:, None] - MATRIX @ saved["z"]) < 1e-12
    r = ts.solve(matrix(), b, **options)
    assert distance(r.x, tikhonov(MATRIX, b, 300.0)) < 1e-6
    assert r.passes < r.iterations - 5


def test_a_job_stranded_while_it_chooses_the_damping_goes_on(pool, monkeypatch, rng):
    np.save("A.npy", MATRIX)
    np.save("b.npy", b := random(rng, 240))
    Path("job.toml").write_text(
        'format_version = 1\noutput = "results"\n[matrix]\nsource = "A.npy"\n'
        '[data]\nb = "b.npy"\nsigma = 0.8\n[solve]\ndamping = "discrepancy"\n'
        'method = "iterative"\n[report]\ncheckerboard = false\n[cluster]\nmemory = "6MB"\n'
        # Rows that are stored exactly stay too large for the caller, so workers make the passes.
        "[compress]\ntol = 1e-17\n"
    )
    assert "run0_basis" in stranded(pool, monkeypatch, 6, lambda: ts.run("job.toml"))
    terms = {"sigma": 0.8, "damping": "discrepancy", "rtol": 1e-6, "method": "iterative"}
    r = ts.solve("results/M.zarr", b, checkpoint="results/unfinished", **terms)
    fresh = ts.solve("A.npy", b, **terms)
    assert distance(r.x, tikhonov(MATRIX / 0.8, b / 0.8, r.damping)) < 1e-6
    assert r.passes < fresh.passes - 3


def test_nothing_large_travels_in_a_task(pool, rng):
    pool.add(2)
    tall = random(rng, (100_000, 2))
    A = ts.from_rows(lambda start, stop: tall[start:stop], shape=tall.shape, block_rows=25_000)
    runner, x, scale = choose_runner(), np.ones((2, 1)), random(rng, (100_000, 1))
    with (
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "200kB"}),
        warnings.catch_warnings(action="error"),
    ):
        r = A._passes(runner, resident=0).fused(x, scale=scale, offset=scale)[0]
        sums = runner.map(np.sum, [tall] * 3, "test"), runner.total(np.sum, [tall] * 3, "test")
    assert distance(r, scale * (tall @ x) - scale) < 1e-14
    assert np.allclose(np.append(*sums), tall.sum() * np.array([1, 1, 1, 3]))


@contextmanager
def tunnel(client, address):
    """Forwards a port to this loopback address, as ``ssh -L`` does, and counts the bytes."""
    carried = Counter()

    async def carry(reader, writer, way):
        with suppress(OSError), ExitStack() as stack:
            stack.callback(writer.close)
            while data := await reader.read(1 << 16):
                carried[way] += len(data)
                writer.write(data)

    async def serve(reader, writer):
        back, out = await asyncio.open_connection("127.0.0.1", int(address.rsplit(":", 1)[1]))
        await asyncio.gather(carry(reader, out, "out"), carry(back, writer, "back"))

    server = client.sync(asyncio.start_server, serve, "127.0.0.1", 0)
    yield f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}", carried
    client.loop.add_callback(server.close)


def test_through_a_tunnel_only_the_scheduler_is_spoken_to(client, rng):
    wide, x = random(rng, (4, 50_000)), random(rng, (50_000, 1))
    A = ts.from_rows(lambda start, stop: wide[start:stop], shape=wide.shape, block_rows=1)
    workers = set(client.nthreads())
    with (
        tunnel(client, client.scheduler.address) as (address, carried),
        Client(address, set_as_default=False) as far,
    ):
        for each, spoken_to in (far, set()), (client, workers):
            z = A._passes(choose_runner(each), resident=0).fused(x)[1]
            assert distance(z, wide.T @ (wide @ x)) < 1e-14
            assert workers & set(each.rpc.available) == spoken_to
    assert min(carried["out"], carried["back"]) > x.nbytes


def test_an_asynchronous_client_is_refused_on_its_own_loop(cluster):
    A = ts.from_rows(lambda start, stop: [[os.getpid()]], shape=(1, 1))

    async def main():
        async with Client(cluster.scheduler_address, asynchronous=True) as client:
            for given in {}, {"client": client}:
                with pytest.raises(ts.TerasolveError, match="asynchronous"):
                    ts.solve(A, [1.0], damping=1.0, **given)
            return await asyncio.to_thread(lambda: A @ np.ones(1))

    assert asyncio.run(main())[0] != os.getpid()


def test_a_timeout_that_is_no_time(pool):
    with (
        dask.config.set({"terasolve.worker-timeout": "soon"}),
        pytest.raises(ts.TerasolveError, match="'soon' is not a time"),
    ):
        choose_runner()
