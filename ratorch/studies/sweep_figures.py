"""The figures of a sweep."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from ratorch.figures import LINES, figure
from ratorch.studies.schemes import SCHEMES
from ratorch.studies.study import Plot

_LABELS = {
    "shape": "Antennas on a panel",
    "max_zenith_deg": "Cap angle (degrees)",
    "directivity": "Directivity p",
    "power_dbm": "Transmit power (dBm)",
    "noise_dbm": "Noise power (dBm)",
    "frequency_hz": "Carrier frequency (Hz)",
    "wavelength_m": "Wavelength (m)",
    "spacing_wavelengths": "Element spacing (wavelengths)",
    "spacing_m": "Element spacing (m)",
    "count": "Scatterers",
    "rcs_m2": "Cross section (m\N{SUPERSCRIPT TWO})",
}


def draw(plot: Plot, rows: list[dict[str, Any]], folder: Path) -> None:
    """Save the means in ``rows``, with their 95% confidence bands, as PDF and PNG."""
    quantity = plot.label or _named(plot.keys[0])
    lines: dict[tuple[str, Any], list[dict[str, Any]]] = {}
    for row in rows:
        lines.setdefault((row["scheme"], row["value"] if plot.convergence else None), []).append(
            row
        )

    # Scenes differ far more than schemes do. Paired gains take that out, and part the lines.
    panels = {"capacity": "Rate (bit/s/Hz)"}
    if not plot.convergence and ("foa", None) in lines:
        panels["gain_over_foa"] = "Gain over FOA (bit/s/Hz)"
    paths = folder / f"{plot.name}.pdf", folder / f"{plot.name}.png"
    with figure(*paths, size=(5.2, 1.6 + 2.4 * len(panels))) as canvas:
        grid = canvas.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
        for index, ((scheme, _), own) in enumerate(lines.items()):
            name, style = SCHEMES[scheme].label, LINES[list(SCHEMES).index(scheme) % len(LINES)]
            if plot.convergence:
                name = f"{name}, {quantity[0].lower()}{quantity[1:]}: {own[0]['x']}"
                style = LINES[index % len(LINES)]
            x = [row["iteration" if plot.convergence else "x"] for row in own]
            for axes, (column, label) in zip(grid, panels.items(), strict=True):
                # Isotropic antennas lie so far below that they would squeeze the gains together.
                if scheme == "isotropic" and column != "capacity":
                    continue
                mean, margin = (
                    np.array([row[f"{column}_{k}"] for row in own]) for k in ("mean", "ci95")
                )
                axes.plot(x, mean, label=name, **style)
                axes.fill_between(
                    x, mean - margin, mean + margin, color=style["color"], alpha=0.1, lw=0
                )
                axes.set_ylabel(label)
        grid[-1].set_xlabel("Iteration" if plot.convergence else quantity)
        if plot.convergence:
            grid[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
        elif len(plot.values) <= 10:
            grid[-1].set_xticks(x)
        changed = (f"{_named(key)}: {value}" for key, value in plot.set.items())
        grid[0].set_title(", ".join(changed), fontsize=9)
        handles = grid[0].get_legend_handles_labels()
        canvas.legend(*handles, loc="outside upper center", ncols=1 if plot.convergence else 3)


def _named(key: str) -> str:
    return _LABELS.get(key.split(".")[-1], key)
