"""Solve with an antenna pattern from a table of gains, and draw that pattern."""

import torch

import ratorch

# A beam that is 20 degrees high and 70 wide. ratorch.load_pattern reads a maker's file instead.
zenith, azimuth = torch.linspace(0, 180, 91)[:, None], torch.arange(0, 360, 2)
off_boresight = azimuth.minimum(360 - azimuth)
loss_db = 12 * ((zenith - 90) / 20) ** 2 + 12 * (off_boresight / 70) ** 2
pattern = ratorch.TablePattern(13 - loss_db.clamp_max(30))
ratorch.plot_pattern("pattern.png", pattern)

scenes = ratorch.Scenario.load("street").read()[:16]
for name, roll in (("Turned", False), ("Turned and rolled", True)):
    panel = scenes.tx.replace(pattern=pattern, roll=roll)
    print(f"{name}: {ratorch.solve(scenes.replace(tx=panel)).capacity.mean():.1f} bit/s/Hz")
