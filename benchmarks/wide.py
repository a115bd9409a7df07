"""The solvers on 32 set-ups far from the five sets, on one thread.

python -m benchmarks.wide
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

import ratorch
from benchmarks import sets
from benchmarks.report import print_table, timed

CASES = {
    "default": {},
    "default, thorough": {"effort": "thorough"},
    "default, on torch": {"backend": "torch"},
    "ao": {"method": "ao"},
}


def rows() -> Iterator[list[str]]:
    set_ups = sets.load_wide()
    best, published = (
        np.array([getattr(s, key).mean() for s in set_ups]) for key in ("best", "ao")
    )
    for name, options in CASES.items():
        solve = partial(ratorch.solve, **options)
        for set_up in set_ups[:2]:
            solve(set_up.scenes[:1])
        solutions, seconds = zip(*(timed(partial(solve, s.scenes)) for s in set_ups), strict=True)
        means = np.array([solution.capacity.mean().item() for solution in solutions])
        shares = ((means / best).mean(), (means / best).min(), (means / published).min())
        yield [name, *(f"{share:.2%}" for share in shares), f"{1e3 * np.mean(seconds) / 4:.3g}"]


if __name__ == "__main__":
    torch.set_num_threads(1)
    header = ("ratorch", "Of best known", "Worst set-up", "Worst, of stored AO", "ms a scene")
    print_table(header, rows())
