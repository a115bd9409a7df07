"""The benchmark scenes with their expected values, and the same scenes for the NumPy baseline."""

import json
import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import ratorch
from benchmarks import baseline

FOLDER = Path(__file__).parent / "scenes"
SCENARIOS = {
    "paper": "paper",
    "directive": "directive",
    "narrow": "narrow",
    "canyon": "street",
    "etoile": "street",
}


def load(name: str) -> tuple[ratorch.Scenes, dict[str, NDArray]]:
    """A set's scenes and expected values. They are test sets: never train or tune on them."""
    source = name if name == "canyon" else FOLDER / f"{name}.npz"
    with np.load(FOLDER / f"{name}.expected.npz") as expected:
        return ratorch.Scenario.load(SCENARIOS[name]).read(source), dict(expected)


def baseline_link(scene: ratorch.Scenes) -> baseline.Link:
    """One scene for the baseline, which knows square, half-wavelength arrays of one pattern."""
    tx, rx, paths = scene.tx, scene.rx, scene.paths
    setup = baseline.Scene(
        tx_shape=(math.isqrt(tx.count),) * 2,
        rx_shape=(math.isqrt(rx.count),) * 2,
        tx_center=tx.position.numpy(),
        rx_center=rx.position.numpy(),
        tx_rotation=tx.rotation.numpy(),
        rx_rotation=rx.rotation.numpy(),
        wavelength=scene.wavelength.item(),
        directivity=tx.pattern.directivity,
        max_zenith=tx.max_zenith,
        power=scene.power.item(),
        noise=scene.noise.item(),
    )
    valid = paths.valid[0]
    if isinstance(paths, ratorch.Paths):
        parts = (paths.gains, paths.departure, paths.arrival)
        return baseline.TracedLink(setup, *(part[0, valid].numpy() for part in parts))
    parts = (paths.positions, paths.phases, paths.rcs)
    setup.scatterers, setup.phases, setup.rcs = (part[0, valid].numpy() for part in parts)
    setup.scattering = paths.scattering
    return baseline.Link(setup)


class SetUp(NamedTuple):
    """One of the set-ups far from the five sets, with AO's and the best known capacities."""

    kind: str
    scenes: ratorch.Scenes
    ao: NDArray
    best: NDArray


def load_wide() -> list[SetUp]:
    """32 set-ups of eight kinds, with four scenes each. They are test sets too."""
    set_ups = []
    for entry in json.loads((FOLDER / "wide.json").read_text()):
        scenario = ratorch.Scenario(**entry["scenario"])
        phases = np.array(entry["phases"])
        positions = np.array(entry["scatterers"]).reshape(*phases.shape, 3)
        rcs = scenario.scatterers.rcs_m2
        with warnings.catch_warnings(action="ignore", category=ratorch.InputWarning):
            scenes = scenario.build(
                ratorch.Scatterers(positions, rcs, phases, direct=scenario.direct_ray)
            )
        known = (np.array(entry[key]) for key in ("ao_capacity", "best_capacity"))
        set_ups.append(SetUp(entry["kind"], scenes, *known))
    return set_ups
