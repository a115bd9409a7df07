"""The earlier names of ``ratorch.io.decoding.deferred_warnings``."""

from ratorch.io.decoding.deferred_warnings import DeferredWarnings as Doubts
from ratorch.io.decoding.deferred_warnings import defer_warning as doubt

__all__ = ["Doubts", "doubt"]
