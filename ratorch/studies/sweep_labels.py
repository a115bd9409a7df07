"""The words for a sweep's axes, ticks, legends and printed tables."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ratorch.studies.algorithms import default_name
from ratorch.studies.setups import DATA_PREFIX
from ratorch.studies.study import Study, format_value
from ratorch.studies.sweep_points import SweepPoint
from ratorch.tasks.settings import objective_title
from ratorch.tasks.task import Task

# The name and the unit of common scenario keys. Those of a panel go without "tx." or "rx.".
_QUANTITIES = {
    "power_dbm": ("Transmit power", "dBm"),
    "noise_dbm": ("Noise power", "dBm"),
    "frequency_hz": ("Carrier frequency", "GHz"),
    "wavelength_m": ("Wavelength", "m"),
    "scatterers.count": ("Scatterers", ""),
    "scatterers.rcs_m2": ("Cross section", "m\N{SUPERSCRIPT TWO}"),
    "users.count": ("Users", ""),
    "users.objective": ("Objective", ""),
    "users.direction": ("Direction", ""),
    "users.weights": ("Weights of the users", ""),
    "users.serving": ("Serving stations", ""),
    "users.power_control": ("Power control", ""),
    "users.sinr_db": ("SINR target", "dB"),
    "paths.count": ("Scattered paths", ""),
    "paths.rician_factor_db": ("Rician factor", "dB"),
    "paths.angular_spread_deg": ("Angular spread", "degrees"),
    "paths.path_loss_exponent": ("Path-loss exponent", ""),
    "errors.position_m": ("Position error", "m"),
    "errors.angle_deg": ("Angle error", "degrees"),
    "errors.gain_db": ("Gain error", "dB"),
    "errors.unknown_phases": ("Unknown phases", ""),
    "shape": ("Antennas", ""),
    "max_zenith_deg": ("Cap angle", "degrees"),
    "directivity": ("Directivity p", ""),
    "spacing_wavelengths": ("Element spacing", "wavelengths"),
    "spacing_m": ("Element spacing", "m"),
    "max_tilt_deg": ("Largest tilt", "degrees"),
    "max_spin_deg": ("Largest spin", "degrees"),
    "region_wavelengths": ("Width of the region", "wavelengths"),
    "min_spacing_wavelengths": ("Least spacing", "wavelengths"),
    "linked": ("Linked antennas", ""),
    "pattern": ("Pattern", ""),
}


def describe_keys(keys: Sequence[str], has_users: bool = False) -> str:
    """Name the quantity that ``keys`` set together, with its unit and the panel that it is for.

    Example:
        >>> describe_keys(["tx.max_zenith_deg", "rx.max_zenith_deg"])
        'Cap angle at each end (degrees)'
        >>> describe_keys(["tx.shape"], has_users=True)
        'Antennas at the base station'
    """
    if has_users:
        places = {"tx": "the base station", "rx": "each user"}
    else:
        places = {"tx": "the transmitter", "rx": "the receiver"}
    labels = []
    for key in keys:
        end, _, panel_key = key.partition(".")
        quantity = _QUANTITIES.get(panel_key if end in places else key)
        if quantity is None:
            labels.append(key.removeprefix(DATA_PREFIX))
            continue
        name, unit = quantity
        if end in places:
            at_both_ends = f"tx.{panel_key}" in keys and f"rx.{panel_key}" in keys
            name += f" at {'each end' if at_both_ends else places[end]}"
        labels.append(f"{name} ({unit})" if unit else name)
    return " and ".join(dict.fromkeys(labels))


def describe_value(key: str, value: Any) -> str:
    """Write a value of ``key`` briefly, in the unit that :func:`describe_keys` names."""
    if key == "frequency_hz" and value:
        return f"{float(value) / 1e9:g}"
    if key.endswith("pattern") and isinstance(value, str):
        # The scheme of this name is a hemisphere, so the pattern says what it is too.
        return "isotropic (0 dBi)" if value == "isotropic" else Path(value).name
    return format_value(value) if key.endswith("shape") else str(value)


class Quantity(NamedTuple):
    """What a plot's vertical axis shows.

    Attributes:
        unit: In brackets after a space, or empty if it is not known.
    """

    name: str
    unit: str
    minimises: bool

    @property
    def label(self) -> str:
        """The name with the unit."""
        return self.name + self.unit

    @property
    def gain_unit(self) -> str:
        """The unit of a difference, which for dBm and the like is dB."""
        return re.sub(r"\(dB[a-zA-Z]+\)", "(dB)", self.unit)


def describe_objective(study: Study, tasks: Sequence[Task]) -> Quantity:
    """Name what a plot's vertical axis shows, given the task at each of its points."""
    first = tasks[0]
    if first.is_custom:
        source = first.objective if study.objective is None else study.objective
        label = study.objective_label or default_name(source).replace("_", " ")
        name, bracket, unit = label.partition(" (")
        return Quantity(name[:1].upper() + name[1:], bracket + unit, first.minimises)
    titles = {objective_title(task) for task in tasks if task.is_cell or task.minimises} or {"Rate"}
    name = (study.objective_label or "").partition(" (")[0]
    name = name or (titles.pop() if len(titles) == 1 else "Objective")
    return Quantity(name, " (dBm)" if first.minimises else " (bit/s/Hz)", first.minimises)


def label_schemes(study: Study, points: Sequence[SweepPoint]) -> dict[str, str]:
    """Return the label of each of a plot's schemes by its name. The study's own legend wins."""
    shows_sum_capacity = any(p.task.is_cell and p.task.objective == "sum-capacity" for p in points)
    labels = {}
    for point in points:
        labels[point.entry.name] = point.entry.label
        if shows_sum_capacity and point.scheme.options.get("precoding"):
            # A linear precoder does not reach the capacity that the axis names.
            labels[point.entry.name] += " (sum rate)"
    return labels | study.look(points[0].plot).legend


def describe_place(point: SweepPoint) -> str:
    """Say at which value of which plot a point is, for a message."""
    keys = " and ".join(point.plot.keys)
    return f"{keys} = {format_value(point.value)} of plot {point.plot.name!r}"


def uncapitalise(label: str) -> str:
    """Write a label for the middle of a sentence. One that begins like "SNR" stays as it is."""
    return label if label[:2].isupper() else label[:1].lower() + label[1:]
