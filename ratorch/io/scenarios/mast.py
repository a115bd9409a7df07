"""Noticing a panel on a mast that the shortest arc has rolled."""

import math

import torch

from ratorch.io.scenarios.sections import PanelSection

# A panel that faces within 30 degrees of straight up or down has no evident upper edge.
_STEEP = math.cos(math.radians(30))


def surprising_roll(section: PanelSection) -> float:
    """How far a panel without ``up`` is from upright [deg], or 0 where that will not surprise."""
    if section.up or section.rotation or section.look_at == section.position_m:
        return 0.0
    panel = section.panel(wavelength=1.0)
    down, left, ahead = panel.rotation[2].tolist()
    roll = abs(math.degrees(math.atan2(left, -down)))
    spread = torch.linalg.eigvalsh(panel.elements[:, :2].T.cov(correction=0))
    oblong = bool(spread[1] > 1.01 * spread[0] + 1e-12)
    sided = section.oriented and not section.roll
    # Only a maker's pattern, with its tilt, can tell upright from upside down.
    off = roll if section.pattern_files and sided else min(roll, 180 - roll)
    return roll if (oblong or sided) and abs(ahead) < _STEEP and off > 1 else 0.0
