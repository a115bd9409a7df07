"""The gains that the paper quotes, beside ours under three readings of its set-up.

python -m benchmarks.reproduction
"""

from functools import cache

import ratorch
from benchmarks.report import print_table
from ratorch.studies.schemes import run_scheme

READINGS = {
    "`paper`": ("paper", {}),
    "`scattering: printed`": ("paper", {"scattering": "printed"}),
    "`paper-tilted` (a fit)": ("paper-tilted", {}),
}
# The paper's figure, the two schemes, and what differs from the scenario.
GAINS = {
    "AO over FOA, 20 dBm": ("34%", "ao", "foa", {"power": 20}),
    "AO over isotropic, 20 dBm": ("61%", "ao", "isotropic", {"power": 20}),
    "TFOA over FOA": ("15%", "tfoa", "foa", {}),
    "RFOA over FOA, p = 2.5": ("25%", "rfoa", "foa", {"directivity": 2.5}),
    "AO over SEPM, 25 antennas": ("29%", "ao", "sepm", {"side": 5}),
    "AO over TFOA, 36 antennas": ("25%", "ao", "tfoa", {"side": 6}),
    "AO over TFOA, 36 antennas, -30 dBm": ("40%", "ao", "tfoa", {"side": 6, "power": -30}),
    "RFOA over TFOA, 25 antennas, -30 dBm": ("31%", "rfoa", "tfoa", {"side": 5, "power": -30}),
    "AO over best of 1000 random": ("17%", "ao", "random", {}),
}


@cache
def result(
    reading: str, scheme: str, side: int = 4, power: int = 10, directivity: float = 0
) -> dict:
    name, changes = READINGS[reading]
    changes = changes | {"tx.shape": [side, side], "rx.shape": [side, side], "power_dbm": power}
    if directivity:
        changes |= dict.fromkeys(("tx.directivity", "rx.directivity"), directivity)
    scenes = ratorch.Scenario.load(name).with_values(changes).sample(100, seed=0)
    return {field: values.mean() for field, values in run_scheme(scheme, scenes, 0).items()}


def gain(reading: str, over: str, under: str, point: dict, rate: str = "capacity") -> str:
    ratio = result(reading, over, **point)["capacity"] / result(reading, under, **point)[rate]
    return f"{ratio - 1:.1%}"


if __name__ == "__main__":
    rows = [
        [name, quoted, *(gain(r, *case) for r in READINGS)]
        for name, (quoted, *case) in GAINS.items()
    ]
    single = (gain(r, "ao", "sepm", {"side": 5}, "single_stream_rate") for r in READINGS)
    rows.insert(5, ["The same, SEPM scored on one stream", "29%", *single])
    rows.append(
        ["AO iterations", "about 5", *(f"{result(r, 'ao')['iterations']:.1f}" for r in READINGS)]
    )
    print_table(("Gain in mean rate", "The paper", *READINGS), rows)
