"""Maximise the minimum rate of four users, with fixed, linked and independent antennas."""

import ratorch

scenario = ratorch.Scenario.load("cells").with_values({"users.count": 4})
cells = scenario.sample(16, seed=0)  # One downlink scene for each user, so four for each cell.
by_rows = cells.replace(tx=cells.tx.replace(linked="rows"))

designs = {
    "Fixed antennas": ratorch.solve(cells, users=4, objective="min-rate", rotate="none"),
    "Each row turns as one": ratorch.solve(by_rows, users=4, objective="min-rate"),
    "Each antenna turns": ratorch.solve(cells, users=4, objective="min-rate"),
}
for name, design in designs.items():
    print(f"{name}: the minimum rate is {design.objective.mean():.2f} bit/s/Hz on average")

ratorch.save_solution("cells.csv", designs["Each antenna turns"], cells)
print("Each antenna's angles and each user's rate are in cells.csv")
