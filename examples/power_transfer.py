"""Charge three devices in turn, with time shares that maximise the least received energy."""

from torch import Tensor

import ratorch
from ratorch.variables import Simplex

DEVICES, NOISE_DBM = 3, -80


def least_power_dbm(h: Tensor, x: dict[str, Tensor]) -> Tensor:
    """The least mean power. Each slot's beam is matched to one device, but all of them harvest."""
    channels = h[:, :, 0]
    beams = channels.conj() / channels.norm(dim=2, keepdim=True).clamp_min(1e-12)
    power_by_slot = (channels @ beams.mT).abs().square()  # In units of the noise power.
    mean_power = (power_by_slot * x["time"][:, None]).sum(2)
    return NOISE_DBM + 10 * mean_power.amin(1).clamp_min(1e-12).log10()


region = {"users.low_m": [-4, -4, 2], "users.high_m": [4, 4, 4]}
study = ratorch.Study(
    scenario="cells",
    set={"power_dbm": 36, "noise_dbm": NOISE_DBM, "users.count": DEVICES, **region},
    count=8,
    task=ratorch.Task(DEVICES, least_power_dbm, variables={"time": Simplex(DEVICES)}),
    objective_label="Least received power (dBm)",
    schemes=["foa", "auto"],
    plots=[{"name": "power_transfer", "vary": "tx.directivity", "values": [1, 2, 4, 8]}],
)
print(ratorch.sweep(study, "runs/power_transfer"))
