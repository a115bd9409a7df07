"""The names that people and ray tracers give the quantities of a path, in arrays and in tables."""

from collections.abc import Mapping
from typing import NamedTuple

from ratorch.io.decoding.headers import simplified
from ratorch.io.readers.content import ANGLES

OURS = ("a", *ANGLES, "valid", "tau", "frequency", "count", "carrier_included")


class Meaning(NamedTuple):
    """What a name says.

    Attributes:
        role: What the quantity stands in for, mostly one of ``OURS``. Empty for an unknown name.
        form: How it is given, such as ``power`` for the role ``a``.
        unit: Empty if the name has none.
    """

    role: str = ""
    form: str = ""
    unit: str = ""


def numbered(stems: str) -> tuple[str, ...]:
    """Each of the words ``stems``, alone and as the name of an index."""
    endings = ("", "id", "index", "idx", "number", "no", "name")
    return tuple(f"{stem}_{ending}" for stem in stems.split() for ending in endings)


def _angle(short: str, words: str, end: str) -> str:
    """The names of an angle at one end: ``departure_azimuth``, ``azimuth_of_arrival``, ..."""
    ends = {"t": "departure aod dod tx dep", "r": "arrival aoa doa rx arr"}[end].split()
    orders = ("{0}_{1}", "{1}_{0}", "{1}_of_{0}", "{1}_angle_of_{0}", "{0}_{1}_angle")
    longer = [order.format(e, word) for e in ends for word in words.split() for order in orders]
    return " ".join([short, *longer])


def _part(words: str) -> str:
    stems = ("", "a_", "gain_", "h_", "alpha_", "amplitude_")
    return " ".join(stem + word for word in words.split() for stem in stems)


_TURN = "deg rad"
# The role, the names and the units of each form, whose own name comes first. Where a source gives
# a role in several forms, the earliest here is read.
_FORMS = (
    ("a", "amplitude a amplitudes amp magnitude magnitudes mag coefficient complex_gain", "db lin"),
    ("a", _part("real re"), ""),
    ("a", "gain gains path_gain path_gains alpha", "db lin"),
    ("a", "path_loss loss pl attenuation", "db"),
    ("a", "power powers path_power power_gain received_power rx_power", "db dbm dbw w mw lin"),
    ("imag", _part("imag im imaginary"), ""),
    ("phase", "phase phases path_phase a_phase gain_phase", _TURN),
    ("phase", "phase_lag", _TURN),
    ("phase", "phase_shift", _TURN),
    ("tau", "delay tau delays path_delay propagation_delay toa time_of_arrival", "s ms us ns"),
    ("theta_t", _angle("zod theta_t", "zenith zen theta", "t"), _TURN),
    ("theta_t", _angle("eod", "elevation", "t"), _TURN),
    ("theta_t", "aod_el", _TURN),
    ("phi_t", _angle("aod phi_t", "azimuth az phi", "t"), _TURN),
    ("theta_r", _angle("zoa theta_r", "zenith zen theta", "r"), _TURN),
    ("theta_r", _angle("eoa", "elevation", "r"), _TURN),
    ("theta_r", "aoa_el", _TURN),
    ("phi_r", _angle("aoa phi_r", "azimuth az phi", "r"), _TURN),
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

# Quantities that have no bearing on a narrowband channel between the panels, or that the angles
# and the delay already hold. TR 38.901's delays mean nothing without their delay spread.
HARMLESS = (
    *numbered("path ray cluster"),
    *("id", "index", "no", "name", "label", "type", "path_type", "cluster_pas"),
    *("los", "is_los", "los_status", "line_of_sight", "bounces", "num_bounces", "order"),
    *("inter", "interactions", "num_interactions", "reflections", "diffractions"),
    *("normalized_delay", "normalised_delay", "delay_normalized", "doppler", "doppler_hz"),
    *(f"{n}{unit}" for n in ("distance", "length", "path_length") for unit in ("", "_m")),
    *(f"{end}_{word}" for end in ("tx", "rx") for word in ("pos", "position", "loc")),
)


def _vocabulary() -> dict[str, Meaning]:
    known: dict[str, Meaning] = {}
    for role, names, units in _FORMS:
        stems = names.split()
        for unit in ("", *units.split()):
            words = _UNIT_WORDS.get(unit, unit).split() or [""]
            spelt = (simplified(stem + word) for stem in stems for word in words)
            known |= dict.fromkeys(spelt, Meaning(role, stems[0], unit))
    # ratorch's own names for the angles say that they are radians.
    return known | {simplified(name): known[simplified(f"{name}_rad")] for name in ANGLES}


def _spellings() -> dict[str, tuple[str, ...]]:
    columns: dict[str, list[str]] = {}
    for name, (_, form, unit) in _VOCABULARY.items():
        columns.setdefault(f"{form}_{unit}".rstrip("_"), []).append(name)
    return {column: tuple(names) for column, names in columns.items()}


_VOCABULARY = _vocabulary()
_PREFERENCE = {meant: rank for rank, meant in enumerate(_VOCABULARY.values())}
SPELLINGS = _spellings()


def last_part(name: str) -> str:
    """``a`` for the field ``users.paths.a``."""
    return name.rpartition(".")[2]


def meaning(name: str) -> Meaning:
    """What the name of an array, of a struct's field or of a column says."""
    return _VOCABULARY.get(simplified(last_part(name)), Meaning())


def by_role(sizes: Mapping[str, int]) -> dict[str, list[str]]:
    """The known names for each role, best first, from the number of values under each name."""

    def rank(name: str) -> tuple[bool, bool, int, int]:
        return (
            name not in OURS,
            last_part(name) not in OURS,
            -sizes[name],
            _PREFERENCE[meaning(name)],
        )

    named: dict[str, list[str]] = {}
    for name in sorted((name for name in sizes if meaning(name).role), key=rank):
        named.setdefault(meaning(name).role, []).append(name)
    return named
