"""The names that people and ray tracers give to the quantities of a path, with their meanings."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from ratorch.io.decoding.headers import normalise_name
from ratorch.io.readers.content import ANGLES

STANDARD_NAMES = ("a", *ANGLES, "valid", "tau", "frequency", "count", "carrier_included")
"""The names that ratorch itself uses. They are preferred to all others."""


class Quantity(NamedTuple):
    """What a name says about its values.

    Attributes:
        role: The quantity, mostly one of ``STANDARD_NAMES``. It is empty for an unknown name.
        form: How the quantity is given: the role ``a`` may be a ``power`` or a ``path_loss``.
        unit: The unit, which is empty if the name states none.
    """

    role: str = ""
    form: str = ""
    unit: str = ""


def index_names(stems: str) -> tuple[str, ...]:
    """Return the names of an index for each word in ``stems``: ``user``, ``user_id``, ..."""
    endings = ("", "id", "index", "idx", "number", "no", "name")
    return tuple(f"{stem}_{ending}" for stem in stems.split() for ending in endings)


def _angle_names(short: str, words: str, end: str) -> str:
    """List the names of an angle at the end ``t`` or ``r``, such as ``azimuth_of_arrival``."""
    ends = {"t": "departure aod dod tx dep", "r": "arrival aoa doa rx arr"}[end].split()
    orders = ("{0}_{1}", "{1}_{0}", "{1}_of_{0}", "{1}_angle_of_{0}", "{0}_{1}_angle")
    longer = [order.format(e, word) for e in ends for word in words.split() for order in orders]
    return " ".join([short, *longer])


def _part_names(words: str) -> str:
    """List the names of the real or the imaginary part of a gain, such as ``a_real``."""
    stems = ("", "a_", "gain_", "h_", "alpha_", "amplitude_")
    return " ".join(stem + word for word in words.split() for stem in stems)


_ANGLE_UNITS = "deg rad"
# Each row is one form: its role, its names and its units. The first name is that of the form.
# If a source gives a role in several forms, the earliest one here is read.
_FORMS = (
    ("a", "amplitude a amplitudes amp magnitude magnitudes mag coefficient complex_gain", "db lin"),
    ("a", _part_names("real re"), ""),
    ("a", "gain gains path_gain path_gains alpha", "db lin"),
    ("a", "path_loss loss pl attenuation", "db"),
    ("a", "power powers path_power power_gain received_power rx_power", "db dbm dbw w mw lin"),
    ("imag", _part_names("imag im imaginary"), ""),
    ("phase", "phase phases path_phase a_phase gain_phase", _ANGLE_UNITS),
    ("phase", "phase_lag", _ANGLE_UNITS),
    ("phase", "phase_shift", _ANGLE_UNITS),
    ("tau", "delay tau delays path_delay propagation_delay toa time_of_arrival", "s ms us ns"),
    ("theta_t", _angle_names("zod theta_t", "zenith zen theta", "t"), _ANGLE_UNITS),
    ("theta_t", _angle_names("eod", "elevation", "t"), _ANGLE_UNITS),
    ("theta_t", "aod_el", _ANGLE_UNITS),
    ("phi_t", _angle_names("aod phi_t", "azimuth az phi", "t"), _ANGLE_UNITS),
    ("theta_r", _angle_names("zoa theta_r", "zenith zen theta", "r"), _ANGLE_UNITS),
    ("theta_r", _angle_names("eoa", "elevation", "r"), _ANGLE_UNITS),
    ("theta_r", "aoa_el", _ANGLE_UNITS),
    ("phi_r", _angle_names("aoa phi_r", "azimuth az phi", "r"), _ANGLE_UNITS),
    ("valid", "valid", ""),
    (
        "frequency",
        "frequency freq fc carrier_frequency carrier_freq center_frequency centre_frequency",
        "hz mhz ghz",
    ),
    ("carrier_included", "carrier_included", ""),
    ("tx_power", "tx_power_dbm transmit_power_dbm", ""),
)
_UNIT_WORDS = {
    "deg": "deg degree degrees",
    "rad": "rad radian radians",
    "s": "s sec seconds",
    "w": "w watt watts",
    "lin": "lin linear",
}

# These quantities do not affect a narrowband channel, or the angles and the delay imply them.
# The normalised delays of TR 38.901 mean nothing without their delay spread.
IRRELEVANT_NAMES = (
    *index_names("path ray cluster"),
    *("id", "index", "no", "name", "label", "type", "path_type", "cluster_pas"),
    *("los", "is_los", "los_status", "line_of_sight", "bounces", "num_bounces", "order"),
    *("inter", "interactions", "num_interactions", "reflections", "diffractions"),
    *("normalized_delay", "normalised_delay", "delay_normalized", "doppler", "doppler_hz"),
    *(f"{n}{unit}" for n in ("distance", "length", "path_length") for unit in ("", "_m")),
    *(f"{end}_{word}" for end in ("tx", "rx") for word in ("pos", "position", "loc")),
)


def _build_vocabulary() -> dict[str, Quantity]:
    """Map every normalised name, with and without each of its units, to its meaning."""
    known: dict[str, Quantity] = {}
    for role, names, units in _FORMS:
        stems = names.split()
        for unit in ("", *units.split()):
            words = _UNIT_WORDS.get(unit, unit).split() or [""]
            spelt = (normalise_name(stem + word) for stem in stems for word in words)
            known |= dict.fromkeys(spelt, Quantity(role, stems[0], unit))
    # The standard names of the angles always mean radians.
    return known | {normalise_name(name): known[normalise_name(f"{name}_rad")] for name in ANGLES}


def _group_spellings() -> dict[str, tuple[str, ...]]:
    """Group the names by form and unit. Each group is a table column, such as ``aod_deg``."""
    columns: dict[str, list[str]] = {}
    for name, (_, form, unit) in _VOCABULARY.items():
        columns.setdefault(f"{form}_{unit}".rstrip("_"), []).append(name)
    return {column: tuple(names) for column, names in columns.items()}


_VOCABULARY = _build_vocabulary()
_PREFERENCE = {quantity: rank for rank, quantity in enumerate(_VOCABULARY.values())}
SPELLINGS = _group_spellings()
"""For each column of a table of paths, all the normalised headers that mean it."""


def field_name(name: str) -> str:
    """Return the last part of a dotted name: ``a`` for ``users.paths.a``."""
    return name.rpartition(".")[2]


def parse_name(name: str) -> Quantity:
    """Look up the name of an array, of a struct's field or of a column."""
    return _VOCABULARY.get(normalise_name(field_name(name)), Quantity())


def group_by_role(sizes: Mapping[str, int], stated: Collection[str] = ()) -> dict[str, list[str]]:
    """Group the known names by role, with the preferred one first.

    Args:
        sizes: The number of values under each name. A larger array is preferred.
        stated: The names that the user has stated, which come before all others.
    """

    def rank(name: str) -> tuple[int, ...]:
        return (
            name not in stated,
            name not in STANDARD_NAMES,
            field_name(name) not in STANDARD_NAMES,
            -sizes[name],
            _PREFERENCE[parse_name(name)],
        )

    known = [name for name in sizes if parse_name(name).role]
    names: dict[str, list[str]] = {}
    for name in sorted(known, key=rank):
        names.setdefault(parse_name(name).role, []).append(name)
    return names
