"""The same code on a dask.distributed cluster, all of it on the loopback address."""

import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

# Every process of the job logs the addresses that it uses, and is stopped short of any other.
GUARD = """
import os, sys

def guard(event, args):
    if event in ("socket.bind", "socket.connect", "socket.sendto") and isinstance(args[1], tuple):
        host = args[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = args[0]
    else:
        return
    with open(os.path.join(os.path.dirname(__file__), "addresses.log"), "a") as stream:
        print(os.getpid(), host, file=stream)
    if host != "127.0.0.1":
        raise PermissionError(f"{host} is not the loopback address")

sys.addaudithook(guard)
"""


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    (folder / "sitecustomize.py").write_text(GUARD)
    t, s = np.ogrid[0:3:100j, 0:1:600j]
    with h5py.File(folder / "a.h5", "w") as file:
        file["t"] = t
        u = np.exp(-8 * (s - 0.3 * t) ** 2) + np.sin(5 * s + t**2)
        file.create_dataset("u", data=u, chunks=(20, 30), compression="gzip")
    path = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("cluster_job.py"), folder],
        env={**os.environ, "PYTHONPATH": path},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), lambda name: (folder / name).read_text().splitlines()


@pytest.mark.long
def test_two_workers_give_the_result_of_one_process(job):
    found, lines = job
    working = {pid for pid, _, state in map(json.loads, lines("calm.log")) if state == "executing"}
    assert working == set(found["workers"]) and len(working) == 2
    assert max(found["gaps"][:3]) < 1e-10


@pytest.mark.long
def test_a_worker_killed_midway_changes_nothing(job):
    found, lines = job
    events = list(map(json.loads, lines("killed.log")))
    [(victim, task)] = [(pid, key) for pid, key, state in events if state == "killed"]
    finished = [(pid, key) for pid, key, state in events if state == "memory"]
    assert victim in dict(finished)  # it had done part of the work
    assert {pid for pid, key in finished if key == task} - {victim}  # another did its last task
    assert (victim, task) not in finished
    assert found["gaps"][3] < 1e-10


@pytest.mark.long
def test_only_the_loopback_address_is_used(job):
    found, lines = job
    pids, hosts = zip(*map(str.split, lines("addresses.log")), strict=True)
    assert set(hosts) == {"127.0.0.1"}
    assert set(found["workers"]) < set(map(int, pids))
