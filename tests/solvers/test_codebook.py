import math

import pytest
import torch

from ratorch import Codebook, InputError, solve
from ratorch.model.capacity import water_filled_capacity
from tests.helpers import UPRIGHT, assert_consistent, capacity_at, scenario

GRID = Codebook.grid(math.radians(25), math.radians(90))


def rounded(boresights, entries):
    return entries[torch.cdist(boresights, entries[None]).argmin(-1)]


@pytest.mark.parametrize("name", ["paper", "narrow", "street"])
@pytest.mark.parametrize(
    ("codebook", "shapes"),
    [(GRID, ([1, 2], [1, 2])), (Codebook.fibonacci(5), ([1, 3], [2, 1]))],
    ids=["grid", "fibonacci"],
)
def test_the_search_nears_brute_force_and_never_trails_rounding(name, codebook, shapes):
    setup = scenario(name, {"tx.shape": shapes[0], "rx.shape": shapes[1]})
    scenes = setup.scenes_from(count=24, seed=4)
    entries = codebook.entries(scenes.tx.max_zenith)
    tx, rx = (
        entries[torch.cartesian_prod(*[torch.arange(len(entries))] * panel.count)]
        for panel in (scenes.tx, scenes.rx)
    )
    h = scenes.snr_link()[:, None, None].channel(tx[:, None], rx[None])
    best = water_filled_capacity(torch.linalg.svdvals(h).square()).amax((1, 2))

    solution = solve(scenes, codebook=codebook)
    assert_consistent(scenes, solution)
    for boresights in (solution.tx, solution.rx):
        assert torch.equal(boresights, rounded(boresights, entries))
    assert (solution.capacity <= best + 1e-9).all()
    assert solution.capacity.mean() >= 0.999 * best.mean()
    free = solve(scenes)
    plain = capacity_at(scenes, rounded(free.tx, entries), rounded(free.rx, entries))
    assert (solution.capacity >= plain - 1e-9).all()


def test_a_fixed_panel_stays_upright_outside_the_codebook(device, backend):
    directions = torch.tensor([[0.3, 0, 1], [0, 0.3, 1]])
    scenes = scenario(shape=[1, 2]).sample(2).to(device)
    solution = solve(scenes, rotate="tx", codebook=directions, backend=backend)
    assert torch.equal(solution.rx.cpu(), UPRIGHT.expand(2, 2, 3))
    assert (solution.tx[..., 2] < 0.96).all()


def test_a_grid_has_the_stated_angles():
    entries = Codebook.grid(math.radians(20), math.radians(120)).entries(math.radians(60))
    zenith = entries[:, 2].clamp_max(1).acos().rad2deg()
    assert zenith.tolist() == pytest.approx([0, *[20] * 3, *[40] * 3, *[60] * 3])


@pytest.mark.parametrize(
    ("codebook", "message"),
    [
        (lambda: Codebook([[1, 0, 0.1]]), "outside the cap of 30 degrees"),
        (lambda: Codebook([0, 0, 1]), r"shape \[C, 3\]"),
        (lambda: Codebook.grid(15, 30), "radians"),
        (lambda: Codebook.grid(1e-5, 1e-5), "past the limit"),
        (lambda: Codebook.grid(1, 1), "no antenna could turn"),
        (lambda: Codebook.fibonacci(0), "count"),
    ],
)
def test_bad_codebooks_are_named(codebook, message):
    with pytest.raises(InputError, match=message):
        solve(scenario().sample(1), codebook=codebook())
