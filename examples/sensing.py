"""Illuminate a target as strongly as possible with a beam that also gives a user its rate."""

from torch import Tensor

import ratorch
from ratorch.variables import Precoder


def snr(h: Tensor, x: dict[str, Tensor]) -> Tensor:
    """The SNR ``[B, 2]`` at the user and at the target."""
    return (h[:, :, 0] @ x["beam"]).abs().square()[..., 0]


task = ratorch.Task(
    users=2,  # The second user is the target.
    objective=lambda h, x: 10 * snr(h, x)[:, 1].log10(),
    variables={"beam": Precoder(4, 1)},
    constraints={"rate": lambda h, x: (1 + snr(h, x)[:, 0]).log2() - x["min_rate"]},
    data={"min_rate": 4.0},  # [bit/s/Hz]
)
region = {"users.low_m": [-40, -40, 40], "users.high_m": [40, 40, 80]}
study = ratorch.Study(
    scenario="cells",
    set={"tx.shape": [2, 2], "users.count": 2, **region},
    count=8,
    task=task,
    objective_label="SNR at the target (dB)",
    schemes=["foa", "auto"],
    plots=[{"name": "sensing", "vary": "power_dbm", "values": [10, 15, 20, 25]}],
)
print(ratorch.sweep(study, "runs/sensing"))
