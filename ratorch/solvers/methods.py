"""The values of ``solve(method=)``. Each method is a step for the loop in :mod:`.loop`."""

from typing import NamedTuple

from ratorch.solvers import ao, default_search
from ratorch.solvers.loop import Step


class Method(NamedTuple):
    """A method of improving boresights.

    Attributes:
        step: One iteration.
        local_step: An iteration that stays near its point, for :mod:`.continuation`.
        start: The initialiser that ``init="auto"`` means for this method.
        tolerance: Its default tolerance [bit/s/Hz].
        single_stream: Whether it maximises the rate of the strongest mode alone.
    """

    step: Step
    local_step: Step = ao.step
    start: str = "upright"
    tolerance: float = 1e-4
    single_stream: bool = False


METHODS = {
    "auto": Method(
        default_search.step, default_search.local_step, start="line-of-sight", tolerance=5e-3
    ),
    "ao": Method(ao.step),
    "sepm": Method(ao.step, single_stream=True),
}
