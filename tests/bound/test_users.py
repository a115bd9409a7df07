"""The bound on a cell's sum capacity against brute force and the solver."""

import numpy as np
import pytest
import torch

import ratorch
from ratorch import Codebook, InputError, upper_bound
from tests.cells.helpers import draw_cells, in_direction, log_det, solve_cells
from tests.helpers import UPRIGHT, scenario

BOOK = Codebook.fibonacci(4)
TURNING = {"rx.pattern": "cosine", "rx.max_zenith_deg": 60}
USERS = {
    "fixed": {},
    "fixed pairs": {"rx.shape": [1, 2]},
    "fixed and mixed": {"rx.shape": [1, 2], "rx.pattern": ["dipole", "tr38901"]},
    "turning pairs": TURNING | {"rx.shape": [1, 2]},
}


def cell(kind, keys, seed):
    """Draw two users of a two-antenna base station, at 30 dB below to 10 dB above its power."""
    keys = {"tx.shape": [1, 2], "rx.max_zenith_deg": 0} | keys
    if kind == "paths":
        scenes = draw_cells(2, keys, seed=seed)
    else:
        keys |= {"users.count": 2, "scatterers.count": 2, "rx.look_at": [0, 0, 0]}
        scenes = scenario("cells", keys).sample(1, seed=seed)
    return scenes.replace(power=scenes.power * 10.0 ** (2 * (seed % 3) - 3))


@pytest.mark.parametrize("kind", ["paths", "scatterers"])
@pytest.mark.parametrize("seed", range(3))
def test_above_brute_force_on_the_uplink(kind, seed):
    scenes = cell(kind, TURNING if seed == 1 else {}, seed).reversed()
    books = [BOOK.entries(panel.max_zenith) for panel in (scenes.tx, scenes.rx)]
    picks = torch.cartesian_prod(*[torch.arange(4)] * 4)
    h = ratorch.Channel(scenes)(books[0][picks[:, :2, None]], books[1][picks[:, None, 2:]])
    h = (h[..., 0] * scenes.snr().sqrt().reshape(-1, 1)).numpy()
    best = max(log_det(channel @ channel.conj().T) for channel in h)
    bound = upper_bound(scenes, codebook=BOOK, users=2, direction="uplink")
    assert bound[0] == bound[1]
    assert best <= bound[0] < 2 * best


@pytest.mark.parametrize("kind", ["paths", "scatterers"])
@pytest.mark.parametrize("direction", ["downlink", "uplink"])
@pytest.mark.parametrize(("seed", "users"), list(enumerate(USERS)))
def test_above_the_solver(kind, direction, seed, users):
    scenes, solution = solve_cells(
        cell(kind, USERS[users], seed), 2, direction, "sum-capacity", max_iterations=2
    )
    assert (upper_bound(scenes, users=2, direction=direction) >= solution.objective).all()


@pytest.mark.parametrize("direction", ["downlink", "uplink"])
def test_close_above_the_solver_in_a_whole_cell(direction):
    scenes, solution = solve_cells(
        scenario("cells").sample(1, seed=9), 4, direction, "sum-capacity"
    )
    assert 1 < (upper_bound(scenes, users=4, direction=direction) / solution.objective)[0] < 1.01


def test_a_user_without_a_path_adds_nothing():
    scenes = draw_cells(2, {"tx.shape": [1, 1]}, paths=1)
    silent = scenes.paths.gains * torch.tensor([[1], [0]])
    scenes = scenes.replace(
        paths=ratorch.Paths(silent, UPRIGHT.expand(2, 1, 3), scenes.paths.arrival)
    )
    for direction in ("downlink", "uplink"):
        oriented = in_direction(scenes, direction)
        exact = ratorch.solve(oriented[0]).capacity.item()
        np.testing.assert_allclose(
            upper_bound(oriented, users=2, direction=direction), exact, rtol=2e-3
        )


def test_scenes_that_do_not_form_cells_are_refused():
    with pytest.raises(InputError, match="does not divide"):
        upper_bound(draw_cells(3), users=2)
    with pytest.raises(InputError, match="differ in power"):
        upper_bound(draw_cells(2).replace(power=[1.0, 2.0]), users=2)
