"""A base station serves four users fairly. How much do its motors raise the least rate?"""

import ratorch

scenario = ratorch.Scenario.load("cells").with_values({"users.count": 4})
cells = scenario.sample(16, seed=0)  # a downlink scene for each user, four to a cell
by_rows = cells.replace(tx=cells.tx.replace(linked="rows"))

designs = {
    "Fixed antennas": ratorch.solve(cells, users=4, objective="min-rate", rotate="none"),
    "A motor for each row": ratorch.solve(by_rows, users=4, objective="min-rate"),
    "A motor for each antenna": ratorch.solve(cells, users=4, objective="min-rate"),
}
for name, design in designs.items():
    print(f"{name}: the least rate is {design.objective.mean():.2f} bit/s/Hz on average")

ratorch.save_solution("cells.csv", designs["A motor for each antenna"], cells)
print("Each antenna's angles and each user's rate are in cells.csv")
