"""Maximise the secrecy rate, with a beam for the user and artificial noise for an eavesdropper."""

import torch
from torch import Tensor

import ratorch

ANTENNAS = 4


def secrecy_rate(h: Tensor, x: Tensor) -> Tensor:
    """The user's rate less the eavesdropper's. ``x`` holds the beam and one stream of noise."""
    unit_power = x / x.norm(dim=1, keepdim=True)
    precoder = torch.view_as_complex(unit_power.view(-1, ANTENNAS, 2, 2))
    signal, artificial_noise = (h[:, :, 0] @ precoder).abs().square().unbind(2)
    user, eavesdropper = (1 + signal / (1 + artificial_noise)).log2().unbind(1)
    return user - eavesdropper


study = ratorch.Study(
    scenario="cells",
    set={"tx.shape": [2, 2], "users.count": 2},  # The second user is the eavesdropper.
    count=8,
    objective=secrecy_rate,
    variables=torch.ones(ANTENNAS * 2 * 2),
    objective_label="Secrecy rate (bit/s/Hz)",
    schemes=["foa", "auto"],
    plots=[{"name": "secrecy", "vary": "power_dbm", "values": [-10, 0, 10, 20]}],
)
print(ratorch.sweep(study, "runs/secrecy"))
