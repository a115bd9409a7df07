"""Train a start of your own through the solver's steps, and test it on new scenes."""

import torch
from torch import Tensor

import ratorch

scenario = ratorch.Scenario.load("paper").with_values({"tx.directivity": 4, "rx.directivity": 4})
steps = ratorch.UnrolledSteps(steps=2)


class Start(torch.nn.Module):
    """Learns one boresight for each antenna. Replace it by a network that reads the scenes."""

    def __init__(self) -> None:
        super().__init__()
        self.boresights = torch.nn.Parameter(torch.tensor([0.0, 0.0, 1.0]).repeat(2, 16, 1))

    def forward(self, scenes: ratorch.Scenes) -> tuple[Tensor, Tensor]:
        return scenes.tx.project(self.boresights[0]), scenes.rx.project(self.boresights[1])


def mean_capacity(start: Start, scenes: ratorch.Scenes) -> Tensor:
    h = ratorch.Channel(scenes)(*steps(scenes, *start(scenes)))
    return ratorch.Capacity(scenes.power, scenes.noise)(h).mean()


start, test_scenes = Start(), scenario.sample(32, seed=0)
print(f"Before: {mean_capacity(start, test_scenes):.2f} bit/s/Hz")

optimiser = torch.optim.Adam(start.parameters(), lr=0.03)
for seed in range(1, 21):
    optimiser.zero_grad()
    loss = -mean_capacity(start, scenario.sample(8, seed=seed))
    loss.backward()
    optimiser.step()
print(f"After: {mean_capacity(start, test_scenes):.2f} bit/s/Hz")
