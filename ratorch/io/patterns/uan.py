"""Reads the ``.uan`` antenna files of Remcom's Wireless InSite and XFdtd.

A block of parameters states the units. Each row after it holds theta, phi, the gains of the theta
and the phi polarisation, and their two phases.
"""

import numpy as np

from ratorch.errors import InputError
from ratorch.io.decoding.arrays import Array
from ratorch.io.decoding.deferred_warnings import defer_warning
from ratorch.io.decoding.number_rows import Line, iter_lines, parse_numbers, parse_rows
from ratorch.io.patterns.sphere import (
    add_power_gains,
    choose_frequency,
    interpolate_far_field,
    to_dbi,
    warn_polarisation_dropped,
)

_BEGIN, _END = "begin_<parameters>", "end_<parameters>"


def is_uan(start: str) -> bool:
    """Tell whether the ``start`` of a file opens a block of parameters."""
    return _BEGIN in start.lower()


def read_uan(text: str, frequency: float | None) -> Array:
    """Read the total gain, which is the sum of the two polarisations' power gains."""
    head, found_end, _ = text.lower().partition(_END)
    if not found_end:
        raise InputError(f"it has no line {_END}")
    end_line = head.count("\n") + 1
    parameters: dict[str, Line] = {}
    for number, line in iter_lines(head):
        key, *values = line.split()
        parameters[key] = number, " ".join(values)
    if "real_imag" in parameters:
        raise InputError("its values are real_imag, which is not read: export it as mag_phase")
    _get_choice(parameters, "pattern", ("gain",), default="gain")
    magnitude = _get_choice(parameters, "magnitude", ("db", "linear"))
    direction = _get_choice(parameters, "direction", ("degrees", "radians"), default="degrees")

    lines = [(number, line) for number, line in iter_lines(text) if number > end_line]
    theta, phi, *components = parse_rows(lines, widths=(4, 6)).T[:4]
    if direction == "radians":
        # The file rounds pi, and the last angle must be exactly 180 degrees.
        theta, phi = np.degrees(theta).round(2), np.degrees(phi).round(2)
    component_dbi = np.array(components) if magnitude == "db" else to_dbi(np.array(components))
    gains = add_power_gains(component_dbi)
    if "frequencyhz" in parameters:
        choose_frequency(parse_numbers(parameters["frequencyhz"], widths=(1,)), frequency)
    if "maximum_gain" in parameters:
        (stated,) = parse_numbers(parameters["maximum_gain"], widths=(1,))
        _check_maximum_gain(stated, [gains.max(), component_dbi.max()])
    warn_polarisation_dropped()
    return interpolate_far_field(theta, phi, gains)


def _get_choice(
    parameters: dict[str, Line], key: str, choices: tuple[str, ...], default: str = ""
) -> str:
    _, value = parameters.get(key, (0, default))
    if value not in choices:
        raise InputError(f"its parameter {key} must be {' or '.join(choices)}, not {value!r}")
    return value


def _check_maximum_gain(stated: float, peaks: list[float]) -> None:
    """Warn if the stated maximum is none of the ``peaks``. Programs that do not use it write 0."""
    if stated and min(abs(stated - peak) for peak in peaks) > 0.5:
        defer_warning(
            f"its maximum_gain of {stated:g} dBi is not applied: the rows are taken for gains in "
            f"dBi, which peak at {peaks[0]:.2f}"
        )
