"""Checks that a batch of scenes consists of the cells that a configuration describes."""

import torch

from ratorch.errors import InputError, warn
from ratorch.model.link import TX
from ratorch.model.scenes import Scenes
from ratorch.solvers.multi_user import MultiUserConfig

# Values of one cell that differ by less than this share are equal up to rounding.
_RELATIVE_TOLERANCE = 1e-6


def check_cells(config: MultiUserConfig, scenes: Scenes, group: int = 1) -> None:
    """Raise an error unless ``scenes`` are whole groups of ``group`` such cells."""
    count, links = len(scenes), config.links
    if count % links:
        name = "users" if config.stations == 1 else "stations * users"
        raise InputError(f"{name} is {links}, which does not divide the {count} scenes")
    if count // links % group:
        cells = f"{count // links} {config.noun}s of {config.members}"
        what = f"{count} scenes" if links == 1 else cells
        raise InputError(f"group is {group}, which does not divide the {what}")
    if links == 1:
        return
    user_ports = config.user_panel(scenes).by_port().count
    if config.objective == "min-rate" and user_ports > 1:
        raise InputError(
            f"objective: min-rate is for users with one antenna of one port, but those of this "
            f"{config.direction} have {user_ports}; use sum-rate with weights"
        )
    if count:
        _check_shared_panels(config, scenes, config.station_end)
        _check_shared_panels(config, scenes, config.user_end)
        _warn_if_ends_are_swapped(config, scenes)


def _check_shared_panels(config: MultiUserConfig, scenes: Scenes, end: int) -> None:
    """Raise an error if scenes that share a panel at ``end`` differ in what belongs to it."""
    panel, budget = ("tx", "power") if end == TX else ("rx", "noise")
    for name, value, batched in scenes.tensors():
        belongs_to_panel = name in (budget, "wavelength") or name.startswith(f"{panel}.")
        if not (batched and belongs_to_panel):
            continue
        by_panel = config.by_panel(value.detach().reshape(len(value), -1), end)
        spread = (by_panel - by_panel[:, :, :1]).abs().amax((2, 3))
        differs = spread > _RELATIVE_TOLERANCE * by_panel.abs().amax((2, 3))
        if differs.any():
            cell, index = differs.nonzero()[0].tolist()
            raise InputError(
                f"{_describe_sharing(config, cell, end, index)}, but differ in {name}. On the "
                f"{config.direction} they share {panel}, {budget} and wavelength; check their "
                "order, and the direction. An uplink needs scenes.reversed() of a scenario's scenes"
            )


def _describe_sharing(config: MultiUserConfig, cell: int, end: int, panel: int) -> str:
    """Say which scenes of a ``cell`` share one ``panel`` at ``end``."""
    first = cell * config.links
    if config.stations == 1:
        return f"users: scenes {first} to {first + config.users - 1} are one cell"
    indices = torch.arange(first, first + config.links, device="cpu")
    scenes = config.by_panel(indices, end)[0, panel].tolist()
    owner = "station" if end == config.station_end else "user"
    return (
        f"stations: scene j * {config.users} + k of a network joins station j and user k, so "
        f"scenes {scenes} are those of {owner} {panel}"
    )


def _warn_if_ends_are_swapped(config: MultiUserConfig, scenes: Scenes) -> None:
    user_antennas = config.user_panel(scenes).count
    origin = scenes.origin
    if config.stations * config.station_panel(scenes).count == 1 < user_antennas:
        symptom = f"the base station has one antenna, and each user {user_antennas}"
    elif origin is not None and origin.station_end != config.station_end:
        symptom = "the panel of the scenario's users is taken for the base station"
    else:
        return
    warn(
        f"users: on this {config.direction} {symptom}. An uplink needs both direction='uplink' "
        "and scenes whose rx is the base station, as from scenes.reversed()"
    )
