"""Serve four users jointly from three access points, each within its own power limit."""

import ratorch

scenario = ratorch.Scenario.load("cell-free")
network = scenario.solve(count=1)
# A network has one row for each pair of an access point and a user.
rates = network.layout.by_user(network.capacity)[0]
watts = network.layout.by_link(network.precoder)[0].abs().square().sum((1, 2, 3))
print("Each user's rate in bit/s/Hz:", rates.numpy().round(2))
print("Each access point's power in mW:", (1e3 * watts).numpy().round(2))

study = ratorch.Study(
    scenario="cell-free",
    count=8,
    schemes=["foa", "linked", "auto"],
    figure={"legend": {"linked": "One boresight for each access point"}},
    plots=[{"name": "cell_free", "vary": "power_dbm", "values": [-10, 0, 10, 20]}],
)
print(ratorch.sweep(study, "runs/cell_free"))
