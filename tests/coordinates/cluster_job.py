"""Reduces a file on two worker processes, then again while one is killed. Prints what it saw."""

import json
import os
import signal
import sys
from pathlib import Path

import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster, WorkerPlugin
from distributed.utils import get_mp_context

import quadkeras as qk
from quadkeras.api.preparing import in_coordinates
from quadkeras.coordinates import pod
from quadkeras.data.streaming import plans
from quadkeras.utils import limits


class Witness(WorkerPlugin):
    """Logs each task's states. The `victim` process dies as it starts its third task."""

    def __init__(self, log, victim=None):
        self.log, self.victim, self.started = log, victim, 0

    def transition(self, key, start, finish, **_):
        self.started += finish == "executing"
        dies = os.getpid() == self.victim and self.started == 3
        with open(self.log, "a") as stream:
            print(json.dumps([os.getpid(), str(key), "killed" if dies else finish]), file=stream)
        if dies:
            os.kill(os.getpid(), signal.SIGKILL)


def reduced(data, widest):
    pod._WIDEST = widest
    problem = qk.Problem(data, basis=qk.Shift(1.0) >> qk.Lift(power=2) >> qk.POD(5))
    return np.vstack([problem._basis.vectors, *(run.x for run in in_coordinates(problem))])


def main(folder):
    limits.LOADED_BYTES, plans.STRIP = 0, 6000
    stored = qk.read(folder / "a.h5")
    in_dask = qk.Trajectories(da.from_array(np.asarray(stored.states[0]).T, (150, 30)), 0.1)
    jobs = [(stored, 1500), (stored, 10), (in_dask, 1500)]
    alone = [reduced(*job) for job in jobs]
    # The workers, and the one that replaces the victim, share one round of imports.
    dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
    get_mp_context().set_forkserver_preload(["distributed", "dask.array", "quadkeras.api.problem"])
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            # The scheduler serves HTTP even without a dashboard.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            local_directory=str(folder),
        ) as cluster,
        Client(cluster) as client,
    ):
        workers = sorted(client.run(os.getpid).values())
        client.register_plugin(Witness(folder / "calm.log"), name="witness")
        found = [reduced(*job) for job in jobs]
        client.register_plugin(Witness(folder / "killed.log", workers[0]), name="witness")
        found.append(reduced(*jobs[1]))
    gaps = [float(abs(a - b).max()) for a, b in zip(found, [*alone, alone[1]], strict=True)]
    print(json.dumps({"workers": workers, "gaps": gaps}))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
