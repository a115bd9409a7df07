"""Maximise the secrecy rate, with a beam for the user and artificial noise for an eavesdropper."""

from torch import Tensor

import ratorch
from ratorch.variables import Precoder


def secrecy_rate(h: Tensor, x: dict[str, Tensor]) -> Tensor:
    """The user's rate less the eavesdropper's, with one stream of data and one of noise."""
    signal, artificial_noise = (h[:, :, 0] @ x["w"]).abs().square().unbind(2)
    user, eavesdropper = (1 + signal / (1 + artificial_noise)).log2().unbind(1)
    return user - eavesdropper


study = ratorch.Study(
    scenario="cells",
    set={"tx.shape": [2, 2], "users.count": 2},  # The second user is the eavesdropper.
    count=8,
    task=ratorch.Task(users=2, objective=secrecy_rate, variables={"w": Precoder(4, 2)}),
    objective_label="Secrecy rate (bit/s/Hz)",
    schemes=["foa", "auto"],
    plots=[{"name": "secrecy", "vary": "power_dbm", "values": [-10, 0, 10, 20]}],
)
print(ratorch.sweep(study, "runs/secrecy"))
