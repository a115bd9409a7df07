"""Everything that a GPU user calls, on a pretend device that has CUDA's rules."""

import pytest
import torch

import ratorch
from benchmarks import sets
from ratorch import solve
from ratorch.solvers.initialisers import INITIALISERS
from ratorch.training.data import Batch
from tests.helpers import UPRIGHT, scenario

SMALL, LARGE = scenario("narrow", shape=[1, 2]), scenario("narrow", shape=[3, 11])


def assert_decompositions_are_batched(cuda):
    """Check that no decomposition is a QR or larger than 32 x 32, for which CUDA would loop."""
    for name, batch, shape in cuda.decompositions:
        assert "qr" not in name
        if "eigh" in name or "svd" in name:
            assert max(shape) <= 32
            assert batch <= 4096


@pytest.mark.slow
def test_the_default_needs_few_kernels_and_waits(cuda):
    scenes, expected = sets.load("narrow")
    # The counts depend on the slowest scene, so a larger batch would change them little.
    scenes = scenes[:64].to("cuda")
    cuda.reset()
    solution = solve(scenes)
    assert cuda.kernels.total() <= 12_000
    assert cuda.waits.total() <= 40
    assert solution.settings["backend"] == "torch"
    assert solution.capacity.cpu().mean() >= 0.993 * expected["best_capacity"][:64].mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "setup", "limit"), [("ao", SMALL, 3), ("ao", LARGE, 5), ("auto", LARGE, 4)]
)
def test_an_iteration_makes_the_host_wait_only_a_few_times(method, setup, limit, cuda):
    scenes, counts = setup.sample(2).to("cuda"), []
    # From its third iteration on, the default takes only gradient steps.
    for iterations in (0, 1) if method == "ao" else (2, 3):
        cuda.reset()
        assert solve(scenes, method, max_iterations=iterations, tolerance=0).capacity.is_cuda
        counts.append(cuda.waits.total())
        assert_decompositions_are_batched(cuda)
    assert 0 < counts[1] - counts[0] <= limit


@pytest.mark.parametrize(
    "options",
    [
        *({"init": init, "max_iterations": 0} for init in INITIALISERS),
        {"method": "sepm", "history": True, "max_iterations": 2},
        pytest.param(
            {"effort": "thorough", "rotate": "tx", "max_iterations": 2}, marks=pytest.mark.slow
        ),
        pytest.param(
            {"codebook": ratorch.Codebook.fibonacci(6), "group": 2, "max_iterations": 1},
            marks=pytest.mark.slow,
        ),
        {"init": (UPRIGHT, UPRIGHT), "max_iterations": 1},
    ],
    ids=str,
)
def test_the_device_gives_the_values_of_torch_on_the_cpu(options, cuda):
    scenes = SMALL.sample(2)
    solution = solve(scenes.to("cuda"), **options)
    assert all(tensor.is_cuda for tensor in solution.tensors().values())
    expected = solve(scenes, backend="torch", **options).capacity
    # The small network computes in float32, and with other operations on a GPU.
    tolerance = 1e-5 if options.get("init") == "learned-fast" else 1e-7
    torch.testing.assert_close(solution.capacity.cpu(), expected, rtol=tolerance, atol=1e-7)


def test_decompositions_take_a_bounded_batch(cuda):
    scenes = scenario(shape=[1, 2]).sample(5000).to("cuda")
    solution = solve(scenes, rotate="none")
    h = ratorch.Channel(scenes)(solution.tx, solution.rx)
    capacity = ratorch.Capacity(scenes.power, scenes.noise)
    torch.testing.assert_close(capacity(h).cpu(), capacity(h, solution.covariance).cpu())
    assert_decompositions_are_batched(cuda)


@pytest.mark.parametrize("setup", [SMALL, LARGE], ids=["small", "large"])
def test_the_layers_and_the_result_files_take_tensors_on_the_device(setup, cuda, tmp_path):
    scenes = setup.sample(2).to("cuda")
    scenes.paths.rcs = scenes.paths.rcs.clone().requires_grad_()
    ratorch.OptimalCapacity(max_iterations=1)(scenes).sum().backward()
    assert scenes.paths.rcs.grad.is_cuda
    assert all(part.is_cuda for part in ratorch.UnrolledSteps(1)(scenes, UPRIGHT, UPRIGHT))
    solution = solve(scenes, max_iterations=0)
    for name in ("a.npz", "a.mat", "a.csv"):
        ratorch.save_solution(tmp_path / name, solution, scenes)
        torch.testing.assert_close(ratorch.load_boresights(tmp_path / name)[0], solution.tx.cpu())


@pytest.mark.slow
@pytest.mark.usefixtures("one_proposal")
@pytest.mark.parametrize("setup", [SMALL, LARGE], ids=["small", "large"])
def test_labelling_training_and_comparing_run_on_the_device(setup, cuda, tmp_path):
    dataset = ratorch.label(setup, tmp_path, count=2, starts=2, max_iterations=0, device="cuda")
    assert dataset.capacity.min() > 0

    # Lightning asks the real driver for its devices, so this takes the module's step itself.
    changes = {"network.rounds": 1, "network.channel_rounds": 1, "losses.matching": 1}
    module = ratorch.WarmStart(ratorch.Recipe.load("quick").with_values(changes))
    module.log = lambda *_, **__: None
    for parameter in module.parameters():
        parameter.data = parameter.data.to("cuda")
    labels = (dataset.tx.to("cuda"), dataset.rx.to("cuda"))
    batch = Batch(dataset.scenes.to("cuda"), labels, 0, dataset.capacity.to("cuda"))
    module.training_step(batch, 0).backward()
    assert all(p.grad.is_cuda for p in module.parameters() if p.grad is not None)

    if setup is SMALL:
        scenes = setup.sample(2, seed=1).to("cuda")
        comparison = ratorch.compare(scenes, dataset=dataset, max_iterations=1)
        assert {"annealed", "nearest-neighbour"} <= comparison.summary().keys()


def test_two_ports_give_the_values_of_torch_on_the_cpu(cuda):
    scenes = scenario("street-polarised", shape=[1, 2], polarisation="cross").read()[[1, 3]]
    expected = solve(scenes, "ao", "spread", max_iterations=1, backend="torch").capacity
    found = solve(scenes.to("cuda"), "ao", "spread", max_iterations=1).capacity
    torch.testing.assert_close(found.cpu(), expected, atol=1e-4, rtol=0)
