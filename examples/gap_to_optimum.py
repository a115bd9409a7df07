"""Prove how close the paper's method and the default solver come to the global optimum."""

import ratorch

scenes = ratorch.Scenario.load("narrow").sample(4, seed=0)
bound = ratorch.upper_bound(scenes)

for name, method in (("The paper's AO", "ao"), ("The default", "auto")):
    share = ratorch.solve(scenes, method).capacity / bound
    print(f"{name} reaches at least {share.mean():.1%} of the optimum")
