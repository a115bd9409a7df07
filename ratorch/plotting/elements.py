"""The view of where a panel's elements have moved."""

from typing import Any

from matplotlib.patches import Rectangle
from torch import Tensor

from ratorch.model.panel import Panel
from ratorch.plotting.style import BLUE


def draw_elements(axes: Any, given: Panel, moved: Panel, name: str) -> None:
    """Draw the elements of one scene's panel from the front, before and after they moved [cm]."""
    before, after = (_in_centimetres(panel.elements) for panel in (given, moved))
    if given.region:
        width, height = (100 * side for side in given.region)
        axes.add_patch(Rectangle((-width / 2, -height / 2), width, height, fill=False, color="0.6"))
    axes.scatter(*before.T[:2], facecolors="none", edgecolors="0.5", label="given elements")
    axes.scatter(*after.T[:2], color=BLUE, marker="s", s=18, label="moved elements")
    axes.set(xlabel="x (cm)", ylabel="y (cm)", title=f"{name} elements")
    axes.set_aspect("equal", adjustable="datalim")


def _in_centimetres(elements: Tensor) -> Tensor:
    return 100 * elements.detach().cpu().reshape(-1, *elements.shape[-2:])[0]
