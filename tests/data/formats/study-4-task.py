import ratorch
from ratorch.variables import Box


def snr_margin_db(h, x):
    return x["level_db"] + 10 * h.abs().square().sum((1, 2)).log10() - x["target_db"]


task = ratorch.Task(
    objective=lambda h, x: x["level_db"],
    minimise=True,
    variables={"level_db": Box(-100, 0)},
    constraints={"snr": snr_margin_db},
    data={"target_db": 0},
)
