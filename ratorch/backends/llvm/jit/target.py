"""LLVM's code generator and loader for one processor.

Run as a script, this file compiles and runs a small function, to see if the process survives that.
So it imports nothing from ratorch.
"""

import ctypes
import os
from functools import cache
from typing import Any

from llvmlite import binding

# Clusters of mixed machines already set Numba's variables to choose a common processor.
PROCESSOR_VARIABLES = ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES")

# It replaces eight numbers x by max(floor(x * x + x), x), with the kinds of vector instruction
# that the kernels use.
_TRIAL_SOURCE = """
declare <8 x double> @llvm.fmuladd.v8f64(<8 x double>, <8 x double>, <8 x double>)
declare <8 x double> @llvm.floor.v8f64(<8 x double>)

define double @trial(ptr %numbers) nounwind {
  %x = load <8 x double>, ptr %numbers, align 8
  %sum = call <8 x double> @llvm.fmuladd.v8f64(<8 x double> %x, <8 x double> %x, <8 x double> %x)
  %floor = call <8 x double> @llvm.floor.v8f64(<8 x double> %sum)
  %larger = fcmp ogt <8 x double> %floor, %x
  %result = select <8 x i1> %larger, <8 x double> %floor, <8 x double> %x
  store <8 x double> %result, ptr %numbers, align 8
  %last = extractelement <8 x double> %result, i64 7
  ret double %last
}
"""


class Target:
    """Compiles LLVM's intermediate representation (IR), and loads machine code into this process.

    It is not thread-safe.

    Attributes:
        description: All that the machine code depends on, apart from its source.
    """

    def __init__(self) -> None:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        host_name, host_features = describe_host()
        name = os.environ.get("NUMBA_CPU_NAME")
        features = os.environ.get("NUMBA_CPU_FEATURES", "" if name else host_features)
        name = name or host_name

        architecture = binding.Target.from_triple(binding.get_process_triple())
        self.description = (architecture.triple, name, features, binding.llvm_version_info)
        self._machine = architecture.create_target_machine(name, features, opt=2, jit=True)
        # The loader takes ownership of the target machine that it is given.
        loader_machine = architecture.create_target_machine(name, features, opt=2, jit=True)
        self._loader = binding.create_mcjit_compiler(binding.parse_assembly(""), loader_machine)

    def compile(self, source: str) -> bytes:
        """Optimise the IR in ``source``, and return its machine code as an object file."""
        module = binding.parse_assembly(self._with_target(source))
        module.verify()
        tuning = binding.create_pipeline_tuning_options(speed_level=1)
        # The kernels are vectorised and unrolled as they are written.
        tuning.loop_vectorization = tuning.slp_vectorization = False
        tuning.loop_unrolling = tuning.loop_interleaving = False
        passes = binding.create_pass_builder(self._machine, tuning)
        passes.getModulePassManager().run(module, passes)
        return bytes(self._machine.emit_object(module))

    def load(self, code: bytes, symbol: str) -> int:
        """Load an object file, and return the address of its function ``symbol``."""
        self._loader.add_object_file(binding.ObjectFileRef.from_data(code))
        self._loader.finalize_object()
        return int(self._loader.get_function_address(symbol))

    def _with_target(self, source: str) -> str:
        """Replace the lines of ``source`` that name its target by those for this one."""
        header = [
            f'target triple = "{self._machine.triple}"',
            f'target datalayout = "{self._machine.target_data}"',
        ]
        body = [line for line in source.splitlines() if not line.startswith("target ")]
        return "\n".join(header + body)


@cache
def get_target() -> Target:
    """Return this process's target. It lives as long as the process, as loaded code must."""
    return Target()


def describe_host() -> tuple[str, str]:
    """Return LLVM's name for this machine's processor, and its list of features."""
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every platform.
        features = ""
    return binding.get_host_cpu_name(), features


def _run_trial() -> None:
    target = get_target()
    address = target.load(target.compile(_TRIAL_SOURCE), "trial")
    trial: Any = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p)(address)
    numbers = (ctypes.c_double * 8)(*[1.5] * 8)
    if trial(numbers) != 3.0 or list(numbers) != [3.0] * 8:
        raise SystemExit("the machine code gives a wrong result")


if __name__ == "__main__":
    _run_trial()
