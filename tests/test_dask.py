"""Dask with many cores, and when it fails. Every server listens on loopback only."""

import os
import threading
import time

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from reference import MANY

import jaxlqr as jl
from jaxlqr.sweeps import remote

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
PLANT = jl.plants.cartpole()


def build(scale):
    return PLANT, jl.FixedGain(scale * PLANT.K)


def sweep(client, **options):
    return jl.sweep(build, {"scale": [0.9, 1.0]}, MANY, epochs=2, client=client, **options)


@pytest.fixture
def cluster():
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp://", **LOOPBACK) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster, timeout=2, set_as_default=False) as client:
        yield client


def test_a_precision_gives_each_point_the_same_seeds_as_here(client):
    here, there = (sweep(each, precision=0.2) for each in (None, client))
    assert here["done"].sum("seed").min() < here.sizes["seed"]
    np.testing.assert_array_equal(there["regret"], here["regret"])


@pytest.mark.parametrize("states", [4, 20])
def test_a_worker_keeps_64_cores_busy(client, states, monkeypatch):
    """The chunks are cut for this machine, as by a client on a laptop."""
    point = jl.Plant(0.5 * np.eye(states), np.ones(states)), jl.FixedGain(np.zeros(states))
    busy, full = set(), threading.Event()

    def wait_for_the_others(*_):
        busy.add(threading.get_ident())
        if len(busy) == 64:
            full.set()
        assert full.wait(20)

    run_remotely = remote.run_remotely

    def on_a_large_worker(*arguments):
        monkeypatch.setattr("jaxlqr._machine.cores", lambda: 64)
        run_remotely(*arguments)

    monkeypatch.setattr("jaxlqr.sweeps.job.run_remotely", on_a_large_worker)
    monkeypatch.setattr("jaxlqr.runner.chunk.RunningChunk.run", wait_for_the_others)
    assert jl.sweep(lambda: point, {}, 8192, client=client)["done"].all()


def test_no_workers_is_said_and_waited_out(cluster, client, monkeypatch):
    monkeypatch.setattr(remote, "_PATIENCE", 0.1)
    cluster.scale(0)
    while client.nthreads():
        time.sleep(0.05)
    threading.Timer(3, cluster.scale, [1]).start()
    with pytest.warns(UserWarning, match="no workers") as caught:
        assert sweep(client)["done"].all()
    assert sum("no workers" in str(each.message) for each in caught) == 1


def test_paused_workers_are_said_and_waited_out(cluster, client, monkeypatch):
    def set_limit(limit):
        worker.memory_manager.memory_limit = limit

    (worker,) = cluster.workers.values()
    monkeypatch.setattr(remote, "_PATIENCE", 0.1)
    set_limit(10**6)
    while worker.status.name != "paused":
        time.sleep(0.05)
    threading.Timer(4, set_limit, [10**15]).start()
    with pytest.warns(UserWarning, match="paused, 1 of 1.*--memory-limit") as caught:
        assert sweep(client)["done"].all()
    assert sum("paused" in str(each.message) for each in caught) == 1


class Halving(jl.FixedGain):
    """A worker imports it by name."""

    def update(self, state, statistics, epoch, key):
        return None, jl.Policy(self.K0 / (3 if "Dask" in threading.current_thread().name else 2))


def test_a_worker_with_another_edit_of_the_users_code(client):
    with pytest.raises(ValueError, match="On a worker, the code of Halving"):
        jl.sweep(lambda: (PLANT, Halving(PLANT.K)), {}, 4, epochs=2, client=client)


def test_a_worker_with_another_jax(client, monkeypatch, tmp_path):
    monkeypatch.setattr(client, "run", lambda *_, workers, **__: dict.fromkeys(workers, ("JAX 0.4.1", 2, "cpu")))
    with pytest.raises(ValueError, match=r"A worker has JAX 0\.4\.1, and the client .* running again resumes"):
        sweep(client, out=tmp_path)
    with pytest.raises(ValueError, match="Install the same"):
        remote.run_task([], None, "JAX 0.4.1", "")


def test_a_dead_scheduler(cluster, client, monkeypatch, tmp_path):
    write = jl.sweeps.store.Store.write

    def write_and_stop_it(*arguments):
        write(*arguments)
        cluster.sync(cluster.scheduler.close)

    with monkeypatch.context() as patch:
        patch.setattr("jaxlqr.sweeps.store.Store.write", write_and_stop_it)
        with pytest.raises(ConnectionError, match=r"scheduler has gone.* running again resumes"):
            sweep(client, out=tmp_path, task_size=32)
    assert 0 < jl.load(tmp_path)["done"].sum() < 2 * MANY
    with dask.config.set({"distributed.comm.timeouts.connect": "0.1s"}):  # closing calls the scheduler, for 30 s
        client.close()
        cluster.close()


def test_a_task_that_kills_its_workers_leaves_the_others(tmp_path, monkeypatch):
    run_task = remote.run_task

    def deadly(work, *arguments):
        return os._exit(1) if work[0][0].start == 0 else run_task(work, *arguments)

    with (
        LocalCluster(
            n_workers=1, threads_per_worker=1, scheduler_kwargs={"allowed_failures": 1}, **LOOPBACK
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
        monkeypatch.context() as patch,
    ):
        submit = client.submit
        patch.setattr(client, "submit", lambda _, *given, **options: submit(deadly, *given, **options))
        with pytest.raises(ChildProcessError, match="512 runs kept killing their workers"):
            sweep(client, out=tmp_path, task_size=512)
    assert jl.load(tmp_path)["done"].sum() == 2 * MANY - 512
