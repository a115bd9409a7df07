"""Weight files: safetensors, with the format's version and the network's sizes in the header."""

import base64
import json
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import nn

from ratorch import bundled_files
from ratorch.errors import InputError, expect
from ratorch.nn.network import Network
from ratorch.storage import PathLike, atomic, check_format, reading
from ratorch.version import __version__

FORMAT, VERSION = "ratorch-weights", 2
_DIGEST_BYTES = 8
# Safetensors reads no header past 100 MB.
_MOST_DIGESTS = 8_000_000


def trained_on(network: nn.Module) -> frozenset[bytes]:
    """Digests of the stored scenes that ``network`` was trained on, as far as it was told."""
    return vars(network).get("_trained_on", frozenset())


def record_training_scenes(network: nn.Module, digests: frozenset[bytes]) -> None:
    """Add to :func:`trained_on`. The record follows the network into copies and weight files."""
    vars(network)["_trained_on"] = trained_on(network) | digests


def save_network(path: PathLike, network: Network) -> None:
    """Write the weights of ``network`` to a ``.safetensors`` file."""
    expect("network", network, Network, "train or load_network")
    header = {
        "format": FORMAT,
        # The oldest version that can hold it.
        "format_version": str(1 if network.channel_round is None else VERSION),
        "ratorch_version": __version__,
        "sizes": json.dumps(network.sizes),
    }
    if digests := sorted(trained_on(network))[:_MOST_DIGESTS]:
        header["trained_on"] = base64.b64encode(b"".join(digests)).decode()
    with atomic(path) as scratch:
        scratch.write_bytes(save({k: v.cpu() for k, v in network.state_dict().items()}, header))


def load_network(path: PathLike | None = None) -> Network:
    """Read a network onto the CPU: by default the shipped one."""
    path = Path(bundled_files.WEIGHTS if path is None else path)
    # Tensors made in inference mode could never be trained.
    with reading(path), torch.inference_mode(False), torch.device("cpu"):
        path.open("rb").close()
        try:
            with safe_open(path, framework="pt") as file:
                header = file.metadata() or {}
                check_format(header.get("format"), header.get("format_version"), FORMAT, VERSION)
                state = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        except SafetensorError as error:
            raise InputError(f"it is cut short, or not a safetensors file ({error})") from None
        try:
            # On the meta device nothing is allocated and no random number is drawn.
            with torch.device("meta"):
                network = Network(**json.loads(header["sizes"]))
            network.load_state_dict({k: v.float() for k, v in state.items()}, assign=True)
        except (KeyError, TypeError, ValueError, RuntimeError):
            raise InputError(
                "its tensors do not fit the network that its header describes"
            ) from None
        if not all(value.isfinite().all() for value in network.parameters()):
            raise InputError("its weights hold NaN or infinity")
        record_training_scenes(network, _unpacked(header.get("trained_on", "")))
        return network


def _unpacked(text: str) -> frozenset[bytes]:
    try:
        packed = base64.b64decode(text, validate=True)
    except ValueError:
        raise InputError("the record of training scenes in its header is damaged") from None
    return frozenset(packed[at : at + _DIGEST_BYTES] for at in range(0, len(packed), _DIGEST_BYTES))
