"""Illuminate a target as strongly as possible with a beam that also gives a user its rate."""

import torch
from torch import Tensor

import ratorch

ANTENNAS, MIN_RATE = 4, 4.0  # [bit/s/Hz]
PENALTY = 100.0  # [dB for each bit/s/Hz that is missing]


def illumination_db(h: Tensor, x: Tensor) -> Tensor:
    """The SNR at the target, less an exact penalty for a rate below ``MIN_RATE``."""
    unit_power = x / x.norm(dim=1, keepdim=True)
    beam = torch.view_as_complex(unit_power.view(-1, ANTENNAS, 1, 2))
    user, target = (h[:, :, 0] @ beam).abs().square()[..., 0].unbind(1)
    shortfall = (MIN_RATE - (1 + user).log2()).relu()
    return 10 * target.clamp_min(1e-12).log10() - PENALTY * shortfall


region = {"users.low_m": [-40, -40, 40], "users.high_m": [40, 40, 80]}
study = ratorch.Study(
    scenario="cells",
    set={"tx.shape": [2, 2], "users.count": 2, **region},  # The second user is the target.
    count=8,
    objective=illumination_db,
    variables=torch.ones(ANTENNAS * 2),
    objective_label="SNR at the target (dB)",
    schemes=["foa", "auto"],
    plots=[{"name": "sensing", "vary": "power_dbm", "values": [10, 15, 20, 25]}],
)
print(ratorch.sweep(study, "runs/sensing"))
