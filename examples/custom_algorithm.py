"""Compare your own algorithm with the baselines, in a figure for one IEEE column."""

from torch import Tensor

import ratorch


def facing_each_other(scenes: ratorch.Scenes) -> tuple[Tensor, Tensor]:
    """Point every antenna at the other panel. Boresights are given in their panel's frame."""
    tx_to_rx = scenes.rx.position - scenes.tx.position
    return tx_to_rx @ scenes.tx.rotation, -tx_to_rx @ scenes.rx.rotation


study = ratorch.Study(
    scenario="narrow",
    count=16,
    schemes=["foa", "ao", "auto", facing_each_other],
    figure={
        "style": "ieee",
        "panels": 1,
        "legend": {"ao": "AO", "facing_each_other": "Proposed"},
    },
    plots=[{"name": "power", "vary": ["power_dbm"], "values": [-10, 0, 10, 20]}],
)
ratorch.sweep(study, "runs/custom-algorithm")
print("The figure is runs/custom-algorithm/power.pdf; results.csv has its numbers")
