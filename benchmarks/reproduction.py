"""Print the improvements that the paper quotes, beside ours for three readings of its set-up.

Run it as ``python -m benchmarks.reproduction``.
"""

from functools import cache
from typing import NamedTuple

import ratorch
from benchmarks.report import print_table
from ratorch.studies.running import run_scheme

# Each reading is a built-in scenario, and the keys that it changes.
READINGS = {
    "`paper`": ("paper", {}),
    "`scattering: printed`": ("paper", {"scattering": "printed"}),
    "`paper-tilted` (a fit)": ("paper-tilted", {}),
}


class Setting(NamedTuple):
    """The antennas along one side of each panel, the power, and the directivity if it changes."""

    side: int = 4
    power_dbm: int = 10
    directivity: float | None = None


class Claim(NamedTuple):
    """The paper says that ``scheme`` beats ``baseline`` by ``quoted``."""

    title: str
    quoted: str
    scheme: str
    baseline: str
    setting: Setting = Setting()
    baseline_rate: str = "capacity"


CLAIMS = [
    Claim("AO over FOA, 20 dBm", "34%", "ao", "foa", Setting(power_dbm=20)),
    Claim("AO over hemispherical, 20 dBm", "61%", "ao", "isotropic", Setting(power_dbm=20)),
    Claim("TFOA over FOA", "15%", "tfoa", "foa"),
    Claim("RFOA over FOA, p = 2.5", "25%", "rfoa", "foa", Setting(directivity=2.5)),
    Claim("AO over SEPM, 25 antennas", "29%", "ao", "sepm", Setting(5)),
    Claim(
        "The same, SEPM scored on one stream", "29%", "ao", "sepm", Setting(5), "single_stream_rate"
    ),
    Claim("AO over TFOA, 36 antennas", "25%", "ao", "tfoa", Setting(6)),
    Claim("AO over TFOA, 36 antennas, -30 dBm", "40%", "ao", "tfoa", Setting(6, -30)),
    Claim("RFOA over TFOA, 25 antennas, -30 dBm", "31%", "rfoa", "tfoa", Setting(5, -30)),
    Claim("AO over best of 1000 random", "17%", "ao", "random"),
]


@cache
def run_means(reading: str, scheme: str, setting: Setting) -> dict[str, float]:
    """Run a scheme on 100 scenes, and return the mean of each of its results."""
    name, reading_changes = READINGS[reading]
    changes = reading_changes | {"power_dbm": setting.power_dbm}
    for end in ("tx", "rx"):
        changes[f"{end}.shape"] = [setting.side, setting.side]
        if setting.directivity is not None:
            changes[f"{end}.directivity"] = setting.directivity
    scenes = ratorch.Scenario.load(name).with_values(changes).sample(100, seed=0)
    return {field: values.mean() for field, values in run_scheme(scheme, scenes, 0).items()}


def measure_improvement(reading: str, claim: Claim) -> float:
    """Return by what fraction the claim's scheme beats its baseline in mean rate."""
    rate = run_means(reading, claim.scheme, claim.setting)["capacity"]
    return rate / run_means(reading, claim.baseline, claim.setting)[claim.baseline_rate] - 1


if __name__ == "__main__":
    rows = []
    for claim in CLAIMS:
        measured = [f"{measure_improvement(reading, claim):.1%}" for reading in READINGS]
        rows.append([claim.title, claim.quoted, *measured])
    iterations = [run_means(reading, "ao", Setting())["iterations"] for reading in READINGS]
    rows.append(["AO iterations", "about 5", *(f"{mean:.1f}" for mean in iterations)])
    print_table(("Gain in mean rate", "The paper", *READINGS), rows)
