"""The two implementations of ``Problem``, whose few operations take most of a solver's time.

``torch`` is plain PyTorch. It runs on any device, and is the specification. ``llvm`` compiles the
same operations to machine code for the CPU. ``selection`` chooses between them.
"""
