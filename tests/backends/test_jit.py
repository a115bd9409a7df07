"""The notation's arithmetic, and the first use of the compiled kernels in a new environment."""

import math
import subprocess
import sys

import pytest
import torch

import ratorch
from ratorch.backends.llvm.jit import store
from ratorch.backends.llvm.jit.algebra import Complex
from ratorch.backends.llvm.jit.arrays import problems, scratch
from ratorch.backends.llvm.jit.compiler import kernel
from ratorch.backends.llvm.jit.flow import lanes, loop
from ratorch.backends.llvm.jit.functions import exp, log1p, phasor
from tests.helpers import ONE_THREAD, scenario

# Each process compiles one small kernel, unless it is asked to solve.
SMALL = """
import logging, sys, torch
from ratorch.backends.llvm.jit.compiler import kernel
from ratorch.backends.llvm.jit.functions import exp
logging.basicConfig(level=logging.INFO, stream=sys.stdout, format="%(message)s")

@kernel
def grow(x):
    x[0] = exp(x[0])

grow(x := torch.ones(1, dtype=torch.float64))
print(x.item())
"""
SOLVE = """
import sys, ratorch
scenes = ratorch.Scenario.load("narrow").sample(2)
ratorch.Channel(scenes)([0, 0, 1], [0, 0, 1])
expected = ratorch.solve(scenes, init="random", max_iterations=0, backend="torch")
assert "llvmlite" not in sys.modules
found = ratorch.solve(scenes, init="random", max_iterations=0)
assert (expected.settings["backend"], found.settings["backend"]) == ("torch", "compiled")
assert (found.capacity - expected.capacity).abs().max() < 1e-7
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


def start(folder):
    environment = ONE_THREAD | {"NUMBA_CACHE_DIR": str(folder)}
    return subprocess.Popen([sys.executable, "-c", SMALL], env=environment, stdout=subprocess.PIPE)


def said(process):
    *notes, value = process.communicate()[0].decode().splitlines()
    assert float(value) == pytest.approx(math.e)
    return notes


def test_two_processes_compile_at_once_and_a_later_one_does_not(tmp_path):
    first, second = start(tmp_path), start(tmp_path)
    assert "Compiling the solver for this machine, once." in said(first) + said(second)
    assert said(start(tmp_path)) == []


def test_damaged_machine_code_is_never_run(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    store.write("kernel", b"machine code")
    assert store.read("kernel") == b"machine code"
    (path,) = (tmp_path / "ratorch").iterdir()
    path.write_bytes(path.read_bytes()[:-1])
    assert store.read("kernel") is None


@pytest.mark.skipif(torch.backends.cpu.get_cpu_capability()[:3] != "AVX", reason="needs x86")
def test_a_solve_with_avx2_alone_and_no_folder_to_write_to(tmp_path):
    (tmp_path / "file").touch()
    settings = {"NUMBA_CACHE_DIR": str(tmp_path / "file"), "NUMBA_CPU_NAME": "haswell"}
    subprocess.run([sys.executable, "-c", SOLVE], check=True, env=ONE_THREAD | settings)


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
