"""Weights files: safetensors, with the format's version and the network's settings in the header.

Version 1 holds geometry rounds, version 2 adds channel rounds, and version 3 adds the extended
features and the number of draws. Version 4 adds networks for cells, and the user's own modules.
"""

import base64
import json
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from ratorch import bundled_files
from ratorch.errors import InputError, expect
from ratorch.nn.network import DEFAULT_DRAWS, Network
from ratorch.storage import PathLike, atomic, check_format, reading
from ratorch.version import __version__

FORMAT, VERSION = "ratorch-weights", 4
_DIGEST_BYTES = 8
# Safetensors reads no header past 100 MB.
_MAX_DIGESTS = 8_000_000


def shipped_weights() -> dict[str, Path]:
    """Return the file of each shipped network, under its name."""
    return {
        "learned": bundled_files.WEIGHTS,
        "learned-fast": bundled_files.FAST_WEIGHTS,
        "learned-cells": bundled_files.CELL_WEIGHTS,
    }


def trained_on(network: nn.Module) -> frozenset[bytes]:
    """Return the digests of the stored scenes that ``network`` is known to have trained on."""
    return vars(network).get("_trained_on", frozenset())


def record_training_scenes(network: nn.Module, digests: frozenset[bytes]) -> None:
    """Add to :func:`trained_on`. The record follows the network into copies and weights files."""
    vars(network)["_trained_on"] = trained_on(network) | digests


def save_network(path: PathLike, network: nn.Module) -> None:
    """Write ``network`` to a ``.safetensors`` file, in the oldest version that can hold it.

    Of any module but a :class:`Network`, the file holds the tensors of its ``state_dict``.
    """
    expect("network", network, nn.Module, "train or load_network")
    version = _oldest_version(network)
    header = {"format": FORMAT, "format_version": str(version), "ratorch_version": __version__}
    if isinstance(network, Network):
        header["sizes"] = json.dumps(network.sizes)
        if version >= 3:
            header["draws"] = str(network.draws)
    else:
        header["module"] = type(network).__name__
    if digests := sorted(trained_on(network))[:_MAX_DIGESTS]:
        header["trained_on"] = base64.b64encode(b"".join(digests)).decode()
    # Safetensors refuses tensors that share their memory, as tied weights do.
    state = {name: value.cpu().contiguous().clone() for name, value in network.state_dict().items()}
    with atomic(path) as scratch:
        scratch.write_bytes(save(state, header))


def load_network(path: PathLike | None = None, module: nn.Module | None = None) -> Any:
    """Read a network onto the CPU.

    Args:
        path: A weights file, or the name of a shipped network: ``"learned"``, which is the
            default, ``"learned-fast"`` or ``"learned-cells"``.
        module: Load the weights into this module of your own, and return it. A file holds no code.

    Example:
        >>> load_network("learned-fast").draws
        1
    """
    expect("module", module, nn.Module, "torch.nn", optional=True)
    if path is None:
        path = bundled_files.WEIGHTS
    elif isinstance(path, str) and not Path(path).is_file():
        path = shipped_weights().get(path, path)
    # Tensors made in inference mode could never be trained.
    with reading(Path(path)), torch.inference_mode(False), torch.device("cpu"):
        header, state = _read(Path(path))
        if not all(value.isfinite().all() for value in state.values()) and "module" not in header:
            raise InputError("its weights hold NaN or infinity")
        network = _build(header, state) if module is None else _fill(module, state)
        record_training_scenes(network, _decode_digests(header.get("trained_on", "")))
        return network


def _build(header: dict[str, str], state: dict[str, Tensor]) -> Network:
    """Build the network that a file describes."""
    if "module" in header:
        raise InputError(
            f"it holds the weights of your own {header['module']}: build that module, and give "
            "it to load_network as module="
        )
    try:
        draws = int(header.get("draws", DEFAULT_DRAWS))
        # On the meta device nothing is allocated and no random number is drawn.
        with torch.device("meta"):
            network = Network(**json.loads(header["sizes"]), draws=draws)
        network.load_state_dict({name: value.float() for name, value in state.items()}, assign=True)
    except (KeyError, TypeError, ValueError, RuntimeError):
        raise InputError("its tensors do not fit the network that its header describes") from None
    return network


def _fill(module: nn.Module, state: dict[str, Tensor]) -> nn.Module:
    """Load ``state`` into the user's module, which a file that does not fit leaves unchanged."""
    wanted = module.state_dict()
    for name in wanted | state:
        is_in_both = name in wanted and name in state
        if not (is_in_both and (is_lazy(wanted[name]) or wanted[name].shape == state[name].shape)):
            raise InputError(f"its tensors do not fit {type(module).__name__}: {name} differs")
    module.load_state_dict(state)
    return module


def _oldest_version(network: nn.Module) -> int:
    if not isinstance(network, Network) or network.sizes.get("cells"):
        return 4
    if network.sizes.get("extended_features") or network.draws != DEFAULT_DRAWS:
        return 3
    return 1 if network.channel_round is None else 2


def _read(path: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    """Return the header of a weights file, and its tensors."""
    # Python's errors say why a file cannot be opened, and those of safetensors do not.
    path.open("rb").close()
    try:
        with safe_open(path, framework="pt") as file:
            header = file.metadata() or {}
            check_format(header.get("format"), header.get("format_version"), FORMAT, VERSION)
            names = file.keys()
            return header, {name: file.get_tensor(name).clone() for name in names}
    except SafetensorError as error:
        raise InputError(f"it is cut short, or not a safetensors file ({error})") from None


def _decode_digests(text: str) -> frozenset[bytes]:
    try:
        packed = base64.b64decode(text, validate=True)
    except ValueError:
        raise InputError("the record of training scenes in its header is damaged") from None
    starts = range(0, len(packed), _DIGEST_BYTES)
    return frozenset(packed[start : start + _DIGEST_BYTES] for start in starts)
