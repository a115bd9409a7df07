"""An algorithm of your own against the baselines, in a figure for an IEEE column."""

from torch import Tensor

import ratorch


def facing_each_other(scenes: ratorch.Scenes) -> tuple[Tensor, Tensor]:
    """Every antenna looks at the far panel. Boresights are in their own panel's frame."""
    gap = scenes.rx.position - scenes.tx.position
    return gap @ scenes.tx.rotation, -gap @ scenes.rx.rotation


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
ratorch.sweep(study, "runs/own-algorithm")
print("The figure is runs/own-algorithm/power.pdf, and its numbers are in results.csv beside it")
