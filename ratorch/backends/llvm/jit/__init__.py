"""A small tracing compiler, which turns Python functions into vectorised machine code with LLVM.

A kernel is traced, as in JAX: its Python function runs once, and each operation on a ``Value``
appends an instruction. Nothing here knows about antennas. ``docs/explanation/compiler.md``
explains why the compiler exists, and how to write, debug and test a kernel.

A kernel is written with ``values``, ``flow``, ``arrays``, ``algebra`` and ``functions``, and
decorated with ``compiler.kernel``. The other modules are the machinery behind those.
"""
