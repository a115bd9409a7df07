"""The compiled backend in a new process: its disk cache, and systems on which it cannot run."""

import json
import platform
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import torch

import ratorch
from ratorch.backends.llvm.jit import disk_cache, probe
from tests.helpers import ONE_THREAD, scenario

PACKAGE = Path(ratorch.__file__).parent
COMPILING = "Compiling the solver for this machine, once."
needs_avx = pytest.mark.skipif(
    not torch.backends.cpu.get_cpu_capability().startswith("AVX"), reason="needs x86 with AVX2"
)

# This kernel is added to a copy of the package. Its constant is in a folder that is new there.
SMALL_KERNEL = """
from ratorch.backends.llvm.jit.compiler import kernel
from ratorch.new_folder.constants import ANSWER

@kernel
def write_answer(out):
    out[0] = ANSWER
"""
CALL_SMALL_KERNEL = """
import logging, pathlib, sys, torch
from ratorch.backends.llvm.small_kernel import write_answer
logging.basicConfig(level=logging.INFO, stream=sys.stdout, format="%(message)s")
{before_call}
out = torch.zeros(1, dtype=torch.long)
write_answer(out)
print(out.item())
"""
SOLVE_TWICE = """
import json, sys, warnings, ratorch
{before_solve}
scenes = ratorch.Scenario.load("narrow").sample(2)
ratorch.Channel(scenes)([0, 0, 1], [0, 0, 1])
expected = ratorch.solve(scenes, init="random", max_iterations=0, backend="torch")
assert "llvmlite" not in sys.modules
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for backend in ("auto", "compiled"):
        found = ratorch.solve(scenes, init="random", max_iterations=0, backend=backend)
        assert (found.capacity - expected.capacity).abs().max() < 1e-7
print(json.dumps([found.settings["backend"], [str(warning.message) for warning in caught]]))
"""
# This is what systemd's MemoryDenyWriteExecute does. 65 is PR_SET_MDWE, from Linux 6.3.
DENY_EXECUTABLE_MEMORY = """
import ctypes
if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0) != 0:
    sys.exit(77)
"""


@pytest.fixture
def checkout(tmp_path):
    """Copy the package to a new folder, where a test may edit it, and add a small kernel."""
    package = shutil.copytree(PACKAGE, tmp_path / "ratorch")
    (package / "backends/llvm/small_kernel.py").write_text(SMALL_KERNEL)
    (package / "new_folder").mkdir()
    (package / "new_folder/constants.py").write_text("ANSWER = 1")
    return tmp_path


def start_small_kernel(checkout, before_call="", **variables):
    environment = ONE_THREAD | {"NUMBA_CACHE_DIR": str(checkout / "cache")} | variables
    command = [sys.executable, "-c", CALL_SMALL_KERNEL.format(before_call=before_call)]
    return subprocess.Popen(command, cwd=checkout, env=environment, stdout=subprocess.PIPE)


def output_of(process):
    lines = process.communicate()[0].decode().splitlines()
    assert process.returncode == 0
    return lines


def solve_in_new_process(before_solve="", **variables):
    """Solve twice, check the values against torch's, and return the backend and the warnings."""
    command = [sys.executable, "-c", SOLVE_TWICE.format(before_solve=before_solve)]
    result = subprocess.run(command, env=ONE_THREAD | variables, capture_output=True, text=True)
    if result.returncode == 77:
        pytest.skip("this system cannot deny executable memory")
    assert (result.returncode, result.stderr) == (0, "")
    return json.loads(result.stdout)


@pytest.mark.slow
def test_machine_code_is_shared_until_its_source_or_its_mode_changes(checkout):
    racing = [start_small_kernel(checkout), start_small_kernel(checkout)]
    outputs = [output_of(process) for process in racing]
    assert [COMPILING, "1"] in outputs
    assert [lines[-1] for lines in outputs] == ["1", "1"]

    (checkout / "ratorch/solvers/new_module.py").write_text("# No kernel can import this.")
    assert output_of(start_small_kernel(checkout)) == ["1"]
    assert output_of(start_small_kernel(checkout, RATORCH_CHECK_BOUNDS="1")) == [COMPILING, "1"]

    (checkout / "ratorch/new_folder/constants.py").write_text("ANSWER = 22")
    assert output_of(start_small_kernel(checkout)) == [COMPILING, "22"]


@pytest.mark.slow
def test_an_edit_under_a_running_process_leaves_no_stale_machine_code(checkout):
    edit = "pathlib.Path('ratorch/new_folder/constants.py').write_text('ANSWER = 22')"
    assert output_of(start_small_kernel(checkout, edit)) == [COMPILING, "1"]
    assert output_of(start_small_kernel(checkout)) == [COMPILING, "22"]


def test_the_key_leaves_out_only_layers_that_kernels_cannot_import():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
    contracts = project["tool"]["importlinter"]["contracts"]
    (layers,) = [contract["layers"] for contract in contracts if contract["type"] == "layers"]
    assert set(disk_cache.LAYERS_ABOVE_KERNELS) <= set(layers[: layers.index("backends")])


def test_damaged_machine_code_is_never_run(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    entry = disk_cache.CacheEntry("kernel", disk_cache.__name__, identity=0)
    entry.write(b"machine code")
    assert entry.read() == b"machine code"
    (path,) = (tmp_path / "ratorch").iterdir()
    path.write_bytes(path.read_bytes()[:-1])
    assert entry.read() is None


def test_a_kernel_from_outside_the_package_is_not_cached(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    disk_cache.CacheEntry("kernel", __name__, identity=0).write(b"machine code")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
@needs_avx
def test_a_solve_with_avx2_alone_and_no_folder_to_write_to(tmp_path):
    (tmp_path / "file").touch()
    outcome = solve_in_new_process(NUMBA_CACHE_DIR=str(tmp_path / "file"), NUMBA_CPU_NAME="haswell")
    assert outcome == ["compiled", []]


@pytest.mark.slow
@pytest.mark.lowest
@pytest.mark.skipif(sys.platform != "linux", reason="needs prctl")
def test_torch_takes_over_where_executable_memory_is_denied():
    backend, (warning,) = solve_in_new_process(DENY_EXECUTABLE_MEMORY)
    assert backend == "torch"
    assert "denies executable memory" in warning


@pytest.mark.slow
def test_torch_takes_over_if_llvmlite_does_not_load(tmp_path):
    (tmp_path / "llvmlite.py").write_text("raise OSError('no libllvmlite')")
    backend, (warning,) = solve_in_new_process(f"sys.path.insert(0, {str(tmp_path)!r})")
    assert backend == "torch"
    assert "llvmlite does not load (OSError: no libllvmlite)" in warning


@pytest.mark.slow
def test_torch_takes_over_for_an_unknown_processor():
    backend, (warning,) = solve_in_new_process(NUMBA_CPU_NAME="haswel")
    assert backend == "torch"
    assert "NUMBA_CPU_NAME=haswel " in warning


@pytest.mark.lowest
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs x86")
@pytest.mark.parametrize(
    ("variable", "value"),
    [
        ("NUMBA_CPU_NAME", "native"),
        ("NUMBA_CPU_NAME", "i386"),
        ("NUMBA_CPU_FEATURES", "+avx22"),
        ("NUMBA_CPU_FEATURES", "-64bit"),
    ],
)
def test_the_probe_finds_a_bad_choice_of_processor(variable, value, monkeypatch):
    monkeypatch.setenv(variable, value)
    assert f"{variable}={value}" in probe.find_fault()


@needs_avx
def test_the_probe_finds_instructions_that_this_processor_lacks(monkeypatch):
    # No processor has both AVX-512 and the FMA4 instructions of AMD's Bulldozer.
    has_avx512 = "+avx512f" in probe.target.describe_host()[1]
    name = "bdver1" if has_avx512 else "skylake-avx512"
    monkeypatch.setenv("NUMBA_CPU_NAME", name)
    assert name in probe.find_fault()


@pytest.mark.lowest
def test_a_working_processor_is_tried_only_once(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    assert probe.find_fault() == ""
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: pytest.fail("it was tried again"))
    assert probe.find_fault() == ""


def solve_first(batch):
    return ratorch.solve(batch[0]).capacity


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_forked_workers_of_a_data_loader_can_solve():
    scenes = scenario("narrow", shape=[2, 2]).sample(3)
    expected = ratorch.solve(scenes).capacity
    loader = torch.utils.data.DataLoader(
        list(scenes),
        collate_fn=solve_first,
        num_workers=2,
        multiprocessing_context="fork",
        timeout=60,
    )
    torch.testing.assert_close(torch.cat(list(loader)), expected)
