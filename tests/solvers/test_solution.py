"""What a solution offers: its precoders, other devices, a table, and its summary."""

import dataclasses
import math

import numpy as np
import pytest
import torch

import ratorch
from ratorch import InputError, InputWarning, solve
from tests.helpers import DATA, assert_consistent, scenario

LINKS = scenario("narrow", shape=[2, 2]).sample(3)
CELLS = scenario("cells", {"users.count": 2})


def energy(h):
    return h.abs().square().flatten(1).sum(1)


def assert_is_factor(solution):
    torch.testing.assert_close(solution.precoder @ solution.precoder.mH, solution.covariance)


def test_the_precoder_reaches_the_capacity():
    solution = solve(LINKS, chunk_size=2)
    precoder = solution.precoder.numpy()
    received = ratorch.Channel(LINKS)(solution.tx, solution.rx).numpy() @ precoder
    gram = np.eye(4) + received @ received.conj().swapaxes(1, 2) / LINKS.noise.item()
    np.testing.assert_allclose(np.linalg.slogdet(gram)[1] / math.log(2), solution.capacity)
    np.testing.assert_allclose((abs(precoder) ** 2).sum((1, 2)), LINKS.power.item())


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_the_precoder_outlasts_reading_the_covariance_and_storing(suffix, tmp_path):
    solution = CELLS.solve(2, rotate="none")
    precoder = solution.precoder.clone()
    assert_is_factor(solution)
    ratorch.save_solution(tmp_path / f"r{suffix}", solution)
    assert torch.equal(ratorch.load_solution(tmp_path / f"r{suffix}").precoder, precoder)
    assert torch.equal(solution[1:3].precoder, precoder[1:3])


def test_a_covariance_without_its_precoder_is_factorised(tmp_path):
    assert_is_factor(ratorch.load_solution(DATA / "formats/result-1.npz"))
    solution = solve(LINKS)
    covariance = 2 * solution.covariance
    ratorch.save_solution(tmp_path / "r.npz", solution)
    np.savez(tmp_path / "edited.npz", **dict(np.load(tmp_path / "r.npz"), covariance=covariance))
    edited = ratorch.load_solution(tmp_path / "edited.npz")
    assert torch.equal(edited.covariance, covariance)
    assert_is_factor(edited)
    covariance[0] = math.nan
    replaced = dataclasses.replace(solution, covariance=covariance)
    assert replaced.precoder[0].isnan().all()
    assert_is_factor(replaced[1:])


def test_a_solution_moves_to_another_device_and_precision(cuda):
    solution = CELLS.solve(1, rotate="none", history=True)
    moved = solution.to("cuda", torch.float32)
    assert all(tensor.is_cuda for tensor in (*moved.tensors().values(), moved.precoder))
    assert (moved.precoder.dtype, moved.status.dtype) == (torch.complex64, torch.long)
    assert moved.settings == solution.settings
    torch.testing.assert_close(moved.to("cpu").tensors(), solution.tensors(), check_dtype=False)
    with pytest.raises(InputError, match="dtype must be"):
        solution.to(torch.long)


def test_the_table_has_a_row_for_each_scene():
    solution = CELLS.solve(2, rotate="none")
    assert solution.to_dict() == {
        "scene": [0, 1, 2, 3],
        "cell": [0, 0, 1, 1],
        "user": [0, 1, 0, 1],
        "objective": pytest.approx(solution.capacity.view(2, 2).sum(1).repeat_interleave(2)),
        "capacity": solution.capacity.tolist(),
        "iterations": [0] * 4,
        "status": ["converged"] * 4,
    }
    assert [*solve(LINKS[:0]).to_dict()] == ["scene", "capacity", "iterations", "status"]


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({}, "downlink, mean sum rate"),
        ({"weights": [2, 1]}, "downlink, mean weighted sum rate"),
        ({"objective": "min-rate", "direction": "uplink"}, "uplink, mean min rate"),
        ({"objective": "sum-capacity"}, "downlink, mean sum capacity"),
    ],
)
def test_the_summary_of_cells_names_their_objective(options, name):
    solution = CELLS.solve(2, rotate="none", **options)
    value = f"{name} {solution.objective.mean():.3f} bit/s/Hz"
    assert repr(solution) == f"Solution(2 cells of 2 users on the {value})"
    assert repr(solution[1:3]).startswith("Solution(2 scenes from cells of 2 users")


def test_the_summary_of_links_names_what_was_maximised():
    plain = solve(LINKS)
    assert repr(plain) == f"Solution(3 scenes, mean capacity {plain.capacity.mean():.3f} bit/s/Hz)"
    custom = repr(solve(LINKS, objective=energy, rotate="none"))
    assert "mean value of the function energy" in custom
    assert "capacity" not in custom
    assert "bit/s/Hz" not in custom
    assert "optimised for the rate of the strongest eigenmode" in repr(solve(LINKS, "sepm"))
    assert "averaged over groups of 3" in repr(solve(LINKS, group=3))
    assert "3 with status MAX_ITERATIONS" in repr(solve(LINKS, "ao", max_iterations=1))
    assert repr(plain[:0]) == "Solution(0 scenes)"


class Lobe(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.sharpness = torch.nn.Parameter(torch.tensor([4.0]))

    def forward(self, cosine):
        return 3 * (self.sharpness * (cosine - 1)).exp()


class Aim(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("direction", torch.tensor([0.1, 0.2, 1.0]))

    def forward(self, scenes):
        boresight = self.direction + 0 * scenes.paths.positions[:, :1]
        return boresight, boresight


def make_case(name, device):
    """Build scenes and arguments of solve, with every tensor and module on ``device``."""
    scenes = LINKS.to(device)
    if name == "cells":
        weights = torch.tensor([2.0, 1.0], device=device)
        return CELLS.sample(2).to(device), {"users": 2, "weights": weights}
    if name == "pattern module":
        return scenes.replace(tx=scenes.tx.replace(pattern=Lobe().to(device))), {}
    if name == "network":
        network = ratorch.load_network(DATA / "formats/weights-1.safetensors")
        return scenes, {"init": network.to(device)}
    if name == "start module":
        return scenes, {"init": Aim().to(device)}
    if name == "solution":
        return scenes, {"init": solve(LINKS, init="random", max_iterations=0).to(device)}
    if name == "codebook":
        return scenes, {"codebook": torch.tensor([[0, 0, 1], [0.3, 0, 1]], device=device)}
    return scenes.to(torch.float32), {"history": True, "chunk_size": 2}


@pytest.mark.parametrize(
    "name",
    ["float32", "cells", "pattern module", "network", "start module", "solution", "codebook"],
)
@pytest.mark.filterwarnings("error::ratorch.InputWarning")
def test_the_compiled_backend_takes_scenes_on_a_gpu(name, cuda):
    scenes, options = make_case(name, "cpu")
    expected = solve(scenes, max_iterations=2, **options)
    scenes, options = make_case(name, "cuda")
    cuda.reset()
    found = solve(scenes, max_iterations=2, backend="compiled", **options)
    assert sum(cuda.kernels.values()) < 200
    assert found.settings == expected.settings
    assert all(tensor.is_cuda for tensor in (*found.tensors().values(), found.precoder))
    assert all(tensor.is_cuda for tensor in scenes.tx.pattern.parameters())
    torch.testing.assert_close(found.to("cpu").tensors(), expected.tensors())


def test_other_requests_on_a_gpu_stay_there(cuda):
    scenes = LINKS.to("cuda")
    assert solve(scenes, max_iterations=0).settings["backend"] == "torch"
    with pytest.warns(InputWarning, match="no compiled kernels for a custom objective"):
        solution = solve(scenes, max_iterations=0, backend="compiled", objective=energy)
    assert solution.capacity.is_cuda
    assert_consistent(LINKS, solution.to("cpu"))
