"""Labelling and sweeps on a real Dask cluster of two worker processes on 127.0.0.1."""

import json
import subprocess
import sys

import pytest
import torch
from distributed import Client

import ratorch
from tests.helpers import ONE_THREAD, scenario, wait_for


@pytest.fixture
def cluster(tmp_path):
    processes = []

    def start(*arguments):
        command = [
            sys.executable,
            "-m",
            "dask",
            *arguments,
            "--host",
            "127.0.0.1",
            "--no-dashboard",
        ]
        command += ["--dashboard-address", "127.0.0.1:0"]
        processes.append(
            subprocess.Popen(command, env=ONE_THREAD, cwd=tmp_path, stderr=subprocess.DEVNULL)
        )

    try:
        file = tmp_path / "scheduler.json"
        start("scheduler", "--port", "0", "--scheduler-file", str(file))
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        for _ in range(2):
            start("worker", address, "--nthreads", "1", "--no-nanny")
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_results_equal_the_local_ones_even_if_a_worker_dies(cluster, tmp_path):
    address, workers = cluster
    setup = scenario("narrow", shape=[1, 3])
    options = {"count": 16, "shard_size": 2, "starts": 2}
    far = ratorch.label(setup, tmp_path / "far", scheduler=address, **options)
    near = ratorch.label(setup, tmp_path / "near", **options)
    torch.testing.assert_close((far.tx, far.rx, far.capacity), (near.tx, near.rx, near.capacity))

    def kill_midway(done, total):
        if done == 2:
            workers[0].kill()

    plot = {"name": "p", "vary": "tx.directivity", "values": [2, 3, 4, 5]}
    study = ratorch.Study(scenario="narrow", count=3, schemes=["foa", "tfoa", "auto"], plots=[plot])
    far = ratorch.sweep(study, tmp_path / "far", scheduler=address, progress=kill_midway)
    assert workers[0].wait(10) < 0
    assert far == [pytest.approx(row) for row in ratorch.sweep(study, tmp_path / "near")]
