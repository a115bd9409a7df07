"""The words for a sweep's axes, ticks, legends and printed tables."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ratorch.studies.algorithms import default_name
from ratorch.studies.schemes import BUILT_IN
from ratorch.studies.study import Plot, Study, format_value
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
    "shape": ("Antennas", ""),
    "max_zenith_deg": ("Cap angle", "degrees"),
    "directivity": ("Directivity p", ""),
    "spacing_wavelengths": ("Element spacing", "wavelengths"),
    "spacing_m": ("Element spacing", "m"),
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
            labels.append(key)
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


def describe_objective(study: Study, cells: Sequence[Task]) -> tuple[str, str]:
    """Name what a plot's vertical axis shows, given the cell at each of its points.

    Returns:
        The name, and the unit in brackets after a space. That is empty if it is not known.
    """
    if study.objective is not None:
        label = study.objective_label or default_name(study.objective).replace("_", " ")
        name, bracket, unit = label.partition(" (")
        return name[:1].upper() + name[1:], bracket + unit
    titles = {objective_title(cell) for cell in cells if cell.is_cell} or {"Rate"}
    return titles.pop() if len(titles) == 1 else "Objective", " (bit/s/Hz)"


def label_schemes(study: Study, plot: Plot, cells: Sequence[Task]) -> dict[str, str]:
    """Return the label of each of a plot's schemes by its name. The study's own legend wins."""
    shows_sum_capacity = any(cell.is_cell and cell.objective == "sum-capacity" for cell in cells)
    labels = {}
    for entry in study.entries(plot):
        labels[entry.name] = entry.label
        defaults = {} if entry.is_algorithm else BUILT_IN[entry.use].options
        if shows_sum_capacity and {**defaults, **entry.options}.get("precoding"):
            # A linear precoder does not reach the capacity that the axis names.
            labels[entry.name] += " (sum rate)"
    return labels | study.look(plot).legend


def uncapitalise(label: str) -> str:
    """Write a label for the middle of a sentence. One that begins like "SNR" stays as it is."""
    return label if label[:2].isupper() else label[:1].lower() + label[1:]
