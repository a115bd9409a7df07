"""Labelling and sweeps on a real Dask cluster of two worker processes on 127.0.0.1."""

import json
import shutil
import subprocess
import sys
import warnings
from functools import partial

import pytest
import torch
from distributed import Client

import ratorch
from ratorch import InputError, InputWarning
from ratorch.cluster import run_tasks
from tests.helpers import DATA, ONE_THREAD, scenario, wait_for


@pytest.fixture
def scheduler(tmp_path):
    """Start a scheduler. Yield its address, a function that adds a worker, and all processes."""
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
        yield address, partial(start, "worker", address, "--nthreads", "1", "--no-nanny"), processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture
def cluster(scheduler):
    address, add_worker, processes = scheduler
    for _ in range(2):
        add_worker()
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
    return address, processes[1:]


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_results_equal_the_local_ones_even_if_a_worker_dies(cluster, tmp_path):
    address, workers = cluster
    setup = scenario("narrow", shape=[1, 3])
    options = {"count": 16, "shard_size": 2, "starts": 2}
    remote = ratorch.label(setup, tmp_path / "remote", scheduler=address, **options)
    local = ratorch.label(setup, tmp_path / "local", **options)
    torch.testing.assert_close(
        (remote.tx, remote.rx, remote.capacity), (local.tx, local.rx, local.capacity)
    )

    def kill_midway(done, total):
        if done == 2:
            workers[0].kill()

    plot = {"name": "p", "vary": "tx.directivity", "values": [2, 3, 4, 5]}
    study = ratorch.Study(scenario="narrow", count=3, schemes=["foa", "tfoa", "auto"], plots=[plot])
    remote = ratorch.sweep(study, tmp_path / "remote", scheduler=address, progress=kill_midway)
    assert workers[0].wait(10) != 0
    assert remote == [pytest.approx(row) for row in ratorch.sweep(study, tmp_path / "local")]


@pytest.mark.slow
def test_a_task_from_a_file_runs_on_a_worker_that_lacks_its_helper(scheduler, tmp_path):
    address, add_worker, _ = scheduler
    add_worker()
    shutil.copy(DATA / "formats/study-4-task.py", tmp_path / "only_here.py")
    (tmp_path / "mine.py").write_text("from only_here import task\n")
    changes = {"task": f"{tmp_path / 'mine.py'}:task"}
    study = ratorch.Study.load(DATA / "formats/study-4.yaml").with_values(changes)
    remote = ratorch.sweep(study, tmp_path / "remote", scheduler=address)
    assert remote == [pytest.approx(row) for row in ratorch.sweep(study, tmp_path / "local")]


@pytest.mark.slow
@pytest.mark.lowest
def test_missing_and_incompatible_workers_are_reported(scheduler, monkeypatch):
    address, add_worker, _ = scheduler
    monkeypatch.setattr("ratorch.cluster._WORKER_CHECK_INTERVAL", 0.1)
    tasks, messages = {"cube": partial(pow, 2, 3)}, []

    def on_warning(message, category, *_):
        if category is InputWarning:
            messages.append(str(message))
            add_worker()

    # The worker joins after the tasks were submitted, and is still checked.
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = on_warning
        with pytest.raises(InputError, match="on a worker, device 'cuda:99' cannot be used"):
            dict(run_tasks(tasks, address, "cuda:99"))
    (message,) = messages
    assert "no workers" in message
    assert dict(run_tasks(tasks, address)) == {"cube": 8}

    # The changes add up. The worker checks in the reverse order, so it reports the newest one.
    changes = {
        "import ratorch.cluster; del ratorch.cluster.source_digest": "differs from the code here",
        "import ratorch; ratorch.__version__ = '0.0.9'": "has ratorch version 0.0.9",
        "import sys; sys.modules['ratorch'] = None": "has no ratorch",
    }
    with Client(address, set_as_default=False) as client:
        for change, message in changes.items():
            client.run(lambda code: exec(code), change)
            with pytest.raises(InputError, match=message):
                dict(run_tasks(tasks, address))


@pytest.mark.slow
def test_a_lost_scheduler_is_reported(scheduler, monkeypatch):
    address, _, (process,) = scheduler
    monkeypatch.setattr("ratorch.cluster._WORKER_CHECK_INTERVAL", 0.1)
    monkeypatch.setattr("ratorch.cluster._CONNECT_TIMEOUT", 1)
    monkeypatch.setattr("ratorch.cluster.warn", lambda message: process.kill())
    with pytest.raises(InputError, match="lost the cluster"):
        dict(run_tasks({"cube": partial(pow, 2, 3)}, address))
