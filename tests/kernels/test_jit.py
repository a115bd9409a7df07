"""The notation's arithmetic, and the first use of the compiled kernels in a new environment."""

import subprocess
import sys

import pytest
import torch

import ratorch
from ratorch.jit.algebra import Complex
from ratorch.jit.arrays import problems, scratch
from ratorch.jit.compiler import kernel
from ratorch.jit.flow import lanes, loop
from ratorch.jit.functions import exp, log1p, phasor
from tests.helpers import ONE_THREAD, scenario

# It compiles one kernel.
SCORE = """
import logging, sys, ratorch
logging.basicConfig(level=logging.INFO, stream=sys.stdout, format="%(message)s")
scenes = ratorch.Scenario.load("narrow").sample(2)
print(ratorch.solve(scenes, init="random", max_iterations=0).capacity.sum().item())
"""


@kernel
def functions(x, out):
    own = scratch(3, x.shape[1], kind=Complex)
    for b in problems(x.shape[0]):
        for i in lanes(x.shape[1]):
            own[0, i], own[1, i] = Complex(log1p(x[b, i]), 0.0), Complex(exp(-x[b, i]), 0.0)
            own[2, i] = phasor(x[b, i])
        for row in loop(3):
            for i in loop(x.shape[1]):
                out[row, b, i] = own[row, i]


def test_elementary_functions():
    x = torch.logspace(-30, 2.5, 1001, dtype=torch.float64).view(13, 77).mT
    functions(x, out := torch.empty(3, 77, 13, dtype=torch.complex128))
    expected = torch.stack([x.log1p(), (-x).exp(), (2j * torch.pi * x.frac()).exp()])
    torch.testing.assert_close(out, expected, atol=0, rtol=5e-14)


def score(**environment):
    command = [sys.executable, "-c", SCORE]
    return subprocess.Popen(
        command, env=ONE_THREAD | environment, stdout=subprocess.PIPE, text=True
    )


def said(process):
    *notes, capacity = process.communicate()[0].splitlines()
    scenes = scenario("narrow").sample(2)
    expected = ratorch.solve(scenes, init="random", max_iterations=0, backend="torch").capacity
    assert float(capacity) == pytest.approx(expected.sum().item(), abs=1e-7)
    return notes


def test_two_processes_compile_at_once_and_later_ones_do_not(tmp_path):
    first, second = (score(NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert "Compiling the solver for this machine, once." in said(first) + said(second)
    assert said(score(NUMBA_CACHE_DIR=str(tmp_path))) == []
    (stored,) = (tmp_path / "ratorch").iterdir()
    stored.write_bytes(stored.read_bytes()[:-9])
    assert len(said(score(NUMBA_CACHE_DIR=str(tmp_path)))) == 1


@pytest.mark.skipif(torch.backends.cpu.get_cpu_capability()[:3] != "AVX", reason="needs x86")
def test_a_plainer_processor_without_a_folder_to_write_to(tmp_path):
    (tmp_path / "file").touch()
    assert len(said(score(NUMBA_CACHE_DIR=str(tmp_path / "file"), NUMBA_CPU_NAME="haswell"))) == 1


def solved(batch):
    return ratorch.solve(batch[0]).capacity


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_forked_workers_of_a_loader_solve():
    scenes = scenario("narrow", shape=[2, 2]).sample(3)
    expected = ratorch.solve(scenes).capacity
    loader = torch.utils.data.DataLoader(
        list(scenes), collate_fn=solved, num_workers=2, multiprocessing_context="fork", timeout=60
    )
    torch.testing.assert_close(torch.cat(list(loader)), expected)


def test_the_channel_and_torch_do_not_load_llvm():
    program = """
import sys, ratorch
scenes = ratorch.Scenario.load("paper").sample(1)
ratorch.Channel(scenes)([0, 0, 1], [0, 0, 1])
assert ratorch.solve(scenes, backend="torch").settings["backend"] == "torch"
assert "llvmlite" not in sys.modules
assert ratorch.solve(scenes).settings["backend"] == "compiled"
"""
    subprocess.run([sys.executable, "-c", program], check=True, env=ONE_THREAD)
