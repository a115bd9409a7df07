"""Chunks and threads: they cover the batch, change no result, and stop at an error or Ctrl-C."""

import signal
import subprocess
import sys
import threading

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ratorch import solve
from ratorch.solvers import chunks
from tests.helpers import ONE_THREAD, scenario

SLICES = [slice(first, first + 1) for first in range(12)]
SCENES = scenario().sample(1200)

FIRST_THREADED_SOLVE = """
import faulthandler, torch, ratorch
from ratorch.solvers import chunks
faulthandler.dump_traceback_later(300, exit=True)
scenes = ratorch.Scenario.load("paper").sample(400)
torch.set_num_threads(8)
assert chunks.plan(scenes, 1, 1, None)[1] == 8
threaded = ratorch.solve(scenes, max_iterations=0, init="random")
torch.set_num_threads(1)
serial = ratorch.solve(scenes, max_iterations=0, init="random")
torch.testing.assert_close(threaded.capacity, serial.capacity)
"""
# Each chunk is one kernel call that would run for days, and notes each problem that it finishes.
INTERRUPTED_KERNEL = """
import signal, sys, threading, time, torch
from ratorch.backends.llvm.jit.arrays import problems
from ratorch.backends.llvm.jit.compiler import kernel
from ratorch.backends.llvm.jit.flow import loop
from ratorch.solvers import chunks
signal.signal(signal.SIGINT, signal.default_int_handler)

@kernel
def work(state):
    for b in problems(state.shape[0] * 10**9):
        for _ in loop(10**5):
            state[0] = state[0] * 0.5 + 1.0
        state[1] += 1.0

def announce():
    while states[:threads, 1].min() < 100:
        time.sleep(0.01)
    print("running", flush=True)

threads, states = int(sys.argv[1]), torch.zeros(4, 16, dtype=torch.float64)
threading.Thread(target=announce, daemon=True).start()
try:
    list(chunks.run(lambda row: work(states[row]), range(4), threads))
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@given(
    groups=st.integers(1, 300),
    group=st.integers(1, 4),
    runs=st.sampled_from([1, 6, 5000]),
    chunk_size=st.none() | st.integers(1, 50),
    links=st.booleans(),
    threads=st.integers(1, 8),
)
def test_a_plan_covers_the_batch_with_whole_groups(groups, group, runs, chunk_size, links, threads):
    rows = range(groups * group)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "get_num_threads", lambda: threads)
        slices, used_threads = chunks.plan(SCENES[: len(rows)], group, runs, chunk_size, links)
    assert [row for chunk in slices for row in rows[chunk]] == list(rows)
    assert all(len(rows[chunk]) % group == 0 for chunk in slices)
    assert all(len(rows[chunk]) <= max(chunk_size or len(rows), group) for chunk in slices)
    assert 1 <= used_threads <= min(threads, len(slices))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes", "options"),
    [
        ("paper", {}, {}),
        ("narrow", {"tx.shape": [3, 1], "rx.shape": [3, 3]}, {}),
        ("narrow", {"tx.shape": [2, 2], "rx.shape": [2, 2]}, {"effort": "thorough", "group": 2}),
        ("cells", {}, {"users": 4, "objective": "min-rate"}),
    ],
)
def test_neither_chunks_nor_threads_change_a_result(
    name, changes, options, set_threads, monkeypatch
):
    scenes = scenario(name, changes).sample(20)[:12]
    set_threads(1)
    together = solve(scenes, **options)
    set_threads(3)
    monkeypatch.setattr(chunks, "_MIN_RAYS_PER_THREAD", 1)
    for chunk_size in (None, 1):
        apart = solve(scenes, chunk_size=chunk_size, **options)
        torch.testing.assert_close(apart.capacity, together.capacity, atol=1e-9, rtol=0)
        torch.testing.assert_close(apart.tx, together.tx, atol=1e-6, rtol=0)


@pytest.mark.lowest
def test_workers_use_one_core_and_leave_the_callers_setting(set_threads):
    set_threads(2)
    reports = list(chunks.run(lambda _: torch.__config__.parallel_info(), SLICES[:2], threads=2))
    for report in reports:
        limits = [line for line in report.splitlines() if "_get_max_threads()" in line]
        assert all(line.endswith(": 1") for line in limits)
    assert torch.get_num_threads() == 2


def test_threads_work_without_torchs_library_file(monkeypatch, tmp_path):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/libtorch_cpu.so").write_text("not a library")
    monkeypatch.setattr(torch, "__file__", str(tmp_path / "__init__.py"))
    monkeypatch.setattr(chunks, "_core_limits", chunks._CoreLimits)
    assert list(chunks.run(lambda chunk: chunk, SLICES, threads=2)) == SLICES


@pytest.mark.lowest
def test_no_worker_searches_the_loaded_libraries(monkeypatch):
    """That search can deadlock with an import in another worker."""
    controller, searching_threads = chunks.ThreadpoolController, []

    def noting_controller():
        searching_threads.append(threading.current_thread())
        return controller()

    monkeypatch.setattr(chunks, "ThreadpoolController", noting_controller)
    chunks._core_limits.cache_clear()
    list(chunks.run(lambda chunk: chunk, SLICES, threads=4))
    assert searching_threads == [threading.current_thread()]


@pytest.mark.slow
@pytest.mark.lowest
def test_the_first_solve_of_a_process_may_have_many_threads():
    subprocess.run([sys.executable, "-c", FIRST_THREADED_SOLVE], env=ONE_THREAD, check=True)


def test_an_error_in_one_chunk_stops_the_others():
    other_has_begun, test_is_over = threading.Event(), threading.Event()
    interrupted = []

    def work(chunk):
        if chunk.start == 0:
            other_has_begun.wait()
            raise ValueError("the first chunk fails")
        try:
            other_has_begun.set()
            while not test_is_over.is_set():
                torch.ones(8).sum()
        except KeyboardInterrupt:
            interrupted.append(chunk)
            raise

    # If the chunks are not stopped, the timer ends them and the test fails.
    timer = threading.Timer(60, test_is_over.set)
    timer.start()
    with pytest.raises(ValueError, match="the first chunk fails"):
        list(chunks.run(work, SLICES, threads=2))
    timer.cancel()
    assert SLICES[1] in interrupted


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_a_kernel_in_the_middle_of_its_batch(threads):
    command = [sys.executable, "-c", INTERRUPTED_KERNEL, str(threads)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=ONE_THREAD, **pipes) as process:
        try:
            assert process.stdout.readline() == "running\n"
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60) == ("interrupted\n", "")
        finally:
            process.kill()
