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
    quantity = plot.label or _LABELS.get(plot.keys[0].split(".")[-1], plot.keys[0])
    lines: dict[tuple[str, Any], list[dict[str, Any]]] = {}
    for row in rows:
        lines.setdefault((row["scheme"], row["value"] if plot.convergence else None), []).append(
            row
        )

    with figure(folder / f"{plot.name}.pdf", folder / f"{plot.name}.png") as canvas:
        axes = canvas.subplots()
        for index, ((scheme, _), own) in enumerate(lines.items()):
            name, style = SCHEMES[scheme].label, LINES[list(SCHEMES).index(scheme)]
            if plot.convergence:
                name = f"{name}, {quantity[0].lower()}{quantity[1:]}: {own[0]['x']}"
                style = LINES[index % len(LINES)]
            x = [row["iteration" if plot.convergence else "x"] for row in own]
            mean, margin = (
                np.array([row[f"capacity_{k}"] for row in own]) for k in ("mean", "ci95")
            )
            axes.plot(x, mean, label=name, **style)
            axes.fill_between(
                x, mean - margin, mean + margin, color=style["color"], alpha=0.15, lw=0
            )
        axes.set(xlabel="Iteration" if plot.convergence else quantity, ylabel="Rate (bit/s/Hz)")
        if plot.convergence:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        elif len(plot.values) <= 10:
            axes.set_xticks(x)
        axes.set_title(", ".join(f"{key} = {value}" for key, value in plot.set.items()), fontsize=9)
        canvas.legend(loc="outside upper center", ncols=1 if plot.convergence else 3)
