"""Boresight and covariance optimisation for rotatable-antenna MIMO links, in PyTorch."""

import lazy_loader

# This records the state of the source files, which must happen before any other module loads.
from ratorch import version  # noqa: F401

# The public names are listed in __init__.pyi. Each loads on first use, so that the command's help
# does not wait for torch, and a solve does not wait for Lightning and matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
