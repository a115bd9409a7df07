"""Solve a city that was traced with Sionna RT, and save the angles of each antenna.

    python examples/ray_traced_city.py [paths.npz]

Without a file it takes the built-in street canyon. To trace and save your own, see
docs/reference/files.md.
"""

import sys

import ratorch

scenario = ratorch.Scenario.load("street-polarised").with_values(
    {"tx.mount": "pan-tilt", "tx.roll": True, "rx.roll": True}
)
scenes = scenario.read(*sys.argv[1:])

fixed = ratorch.solve(scenes, rotate="none")
solution = ratorch.solve(scenes)
print(f"Fixed antennas: {fixed.capacity.mean():.1f} bit/s/Hz")
print(f"Turned and rolled: {solution.capacity.mean():.1f} bit/s/Hz")

ratorch.save_solution("angles.csv", solution, scenes)
print("Each antenna's angles are in angles.csv")
