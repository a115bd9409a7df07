"""The methods that improve boresights. Each is a step for the one loop in :mod:`.loop`."""

from typing import NamedTuple

from ratorch.solvers import ao, auto
from ratorch.solvers.loop import Step


class Method(NamedTuple):
    """A value of ``solve(method=)``.

    Attributes:
        polish: A step that stays near its point.
        start: What ``init="auto"`` means for it.
        tolerance: Its default tolerance [bit/s/Hz].
        single_stream: Whether it maximises the strongest mode alone.
    """

    step: Step
    polish: Step = ao.step
    start: str = "upright"
    tolerance: float = 1e-4
    single_stream: bool = False


METHODS = {
    "auto": Method(auto.step, auto.polish, start="line-of-sight", tolerance=5e-3),
    "ao": Method(ao.step),
    "sepm": Method(ao.step, single_stream=True),
}
