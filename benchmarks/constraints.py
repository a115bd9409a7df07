"""Tasks with variables and constraints: beside convex solvers, the best known, and two peers.

python -m benchmarks.constraints [--cells 8] [--seed 1000]
"""

import argparse
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import cvxpy
import numpy as np
import scipy.optimize
import torch
from numpy.typing import NDArray
from torch import Tensor

import ratorch
from benchmarks.draws import FIRST_TEST_SEED
from benchmarks.least_power import channels, convex_optimum
from benchmarks.report import PeakMemory, cpu_timed, print_table, rounded
from ratorch.problem.geometry import Directions
from ratorch.variables import Complex, Precoder, Simplex

# The base station's shape, and its users. For sensing, the last of them is the target.
SET_UPS = (([2, 4], 4), ([4, 4], 8))
SINR_DB, SENSING_SINR_DB, SENSING_POWER_DBM = 10.0, 10.0, 50.0
PEER_STARTS, SLSQP_CELLS = 4, 2


def powers(h: Tensor, w: Tensor) -> Tensor:
    """Return ``[B, K, S]`` the power that each user receives of each stream."""
    return torch.view_as_real(h[:, :, 0] @ w).square().sum(-1)


def sinr_db(h: Tensor, w: Tensor) -> Tensor:
    received = powers(h, w)
    wanted = received.diagonal(0, -2, -1)
    return 10 * (wanted / (1 + received.sum(-1) - wanted)).log10()


def power_db(h: Tensor, x: dict[str, Tensor]) -> Tensor:
    return 10 * torch.view_as_real(x["w"]).square().sum((1, 2, 3)).log10()


def least_power(antennas: int, users: int) -> ratorch.Task:
    return ratorch.Task(
        users=users,
        objective=power_db,
        minimise=True,
        variables={"w": Complex(antennas, users)},
        constraints={"sinr": lambda h, x: sinr_db(h, x["w"]) - SINR_DB},
    )


def sensing(antennas: int, users: int) -> ratorch.Task:
    return ratorch.Task(
        users=users,
        objective=lambda h, x: 10 * powers(h[:, -1:], x["w"]).sum((1, 2)).log10(),
        variables={"w": Precoder(antennas, users)},
        constraints={"sinr": lambda h, x: sinr_db(h, x["w"])[:, :-1] - SENSING_SINR_DB},
    )


def split_min_rate(h: Tensor, x: dict[str, Tensor]) -> Tensor:
    """The least rate with one common stream, whose rate the users share."""
    received = powers(h, x["w"])
    private = received[..., 1:]
    wanted, total = private.diagonal(0, -2, -1), private.sum(-1)
    common = (1 + received[..., 0] / (1 + total)).log2().amin(1, keepdim=True)
    return ((1 + wanted / (1 + total - wanted)).log2() + x["shares"] * common).amin(1)


def penalised_power(h: Tensor, x: Tensor) -> Tensor:
    """The least power as a penalty on ``relu``, with a list of real numbers as the variables."""
    w = torch.view_as_complex(x.view(len(x), h.shape[-1], -1, 2))
    return -power_db(h, {"w": w}) - 10 * (SINR_DB - sinr_db(h, w)).relu().sum(1)


def sensing_optimum(h: NDArray) -> float:
    """Return the highest power at the last of ``h`` ``[K, N]`` [dB], by its tight relaxation."""
    # Only the span of the channels matters. Unit rows keep the program well scaled.
    h = np.linalg.qr(h.conj().T)[1].conj().T
    norms = np.linalg.norm(h, axis=1)
    covariances = [cvxpy.Variable((len(h), len(h)), hermitian=True) for _ in h]

    def gain(user: int, covariance: Any) -> Any:
        row = h[user] / norms[user]
        return cvxpy.real(row @ covariance @ row.conj())

    total, target = sum(covariances), 10 ** (SENSING_SINR_DB / 10)
    limits = [cvxpy.real(cvxpy.trace(total)) <= 1, *(each >> 0 for each in covariances)]
    for user, own in enumerate(covariances[:-1]):
        limits.append((1 + 1 / target) * gain(user, own) >= gain(user, total) + norms[user] ** -2)
    value = cvxpy.Problem(cvxpy.Maximize(gain(-1, total)), limits).solve(solver=cvxpy.CLARABEL)
    return 10 * math.log10(value * norms[-1] ** 2) if value > 0 else math.nan


class Peer:
    """A task as a function of free numbers, from several starts a cell, for other solvers."""

    def __init__(self, scenes: ratorch.Scenes, task: ratorch.Task) -> None:
        self.task, self.kind = task, task.variables["w"]
        self.chart = Directions(scenes.tx.count, scenes.tx.max_zenith)
        self.link = scenes.snr_link().map(lambda t: t.unflatten(0, (-1, task.users)))
        spread = ratorch.solve(scenes, users=task.users, init="spread", max_iterations=0).tx
        spread, random = task.layout.by_cell(spread), torch.Generator().manual_seed(0)
        orders = [torch.randperm(scenes.tx.count, generator=random) for _ in range(PEER_STARTS)]
        boresights = torch.stack([spread[:, order] for order in orders], 1).flatten(0, 1)
        beams = torch.randn(len(boresights), self.kind.size, generator=random).double() / 10
        parts = self.chart.to_coordinates(boresights.flatten(1)), beams
        self.start, self.sizes = torch.cat(parts, 1), [part.shape[1] for part in parts]
        self.start += 0.03 * torch.randn(self.start.shape, generator=random)

    def functions(self, cells: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """Return the map from ``[rows, n]`` to the value to minimise, and the slacks."""
        link, task = self.link[cells], self.task

        def parts(x: Tensor) -> tuple[Tensor, Tensor]:
            angles, beams = x.split(self.sizes, 1)
            if isinstance(self.kind, Precoder):
                beams = beams / beams.norm(dim=1, keepdim=True)
            tx = self.chart.from_coordinates(angles).view(len(x), 1, -1, 3)
            h, w = link.channel(tx, tx.new_tensor([[0, 0, 1]])), {"w": self.kind.unflatten(beams)}
            return (1 if task.minimise else -1) * task.objective(h, w), task.constraints["sinr"](
                h, w
            )

        return parts

    def best(self, values: Tensor, slack: Tensor) -> Tensor:
        lowest = values.where(slack.amin(1) > -0.005, math.inf).view(-1, PEER_STARTS).amin(1)
        return lowest if self.task.minimise else -lowest

    def fixed_schedule(self) -> Tensor:
        """Run 8 rounds of the method of multipliers, each of 60 steps of dense BFGS."""
        x = self.start
        parts = self.functions(torch.arange(len(x)) // PEER_STARTS)
        multipliers, weight, inverse = torch.zeros_like(parts(x)[1]), 0.1, None

        def differentiate(x: Tensor) -> tuple[Tensor, Tensor]:
            value, slack = parts(x := x.detach().requires_grad_())
            value = value + (multipliers - weight * slack).relu().square().sum(1) / (2 * weight)
            return value.detach(), torch.autograd.grad(value.sum(), x)[0]

        for _ in range(8):
            (value, gradient), length = differentiate(x), x.new_ones(len(x), 1)
            if inverse is None:
                inverse = torch.eye(x.shape[1]) * (0.1 / gradient.norm(dim=1))[:, None, None]
            for _ in range(60):
                direction = -(inverse @ gradient[..., None])[..., 0]
                s = direction * length / direction.norm(dim=1, keepdim=True).clamp_min(1)
                trial, trial_gradient = differentiate(x + s)
                y = (trial_gradient - gradient).nan_to_num()
                curvature = (s * y).sum(1, keepdim=True)
                rho = (1 / curvature).where((curvature > 1e-14) & trial.isfinite()[:, None], 0)
                hy = (inverse @ y[..., None])[..., 0]
                w = rho * (0.5 * (1 + rho * (y * hy).sum(1, keepdim=True)) * s - hy)
                inverse = inverse.baddbmm(torch.stack([s, w], -1), torch.stack([w, s], 1))
                moves = (trial <= value + 1e-4 * (gradient * s).sum(1))[:, None]
                x, value = (x + s).where(moves, x), trial.where(moves[:, 0], value)
                gradient, length = (
                    trial_gradient.where(moves, gradient),
                    (0.4 * length).masked_fill(moves, 1),
                )
            multipliers, weight = (multipliers - weight * parts(x)[1]).relu(), min(1.5 * weight, 3)
        return self.best(*parts(x))

    def slsqp(self) -> Tensor:
        """Run SciPy's SLSQP from each start of the first cells, with exact derivatives."""
        rows = range(SLSQP_CELLS * PEER_STARTS)
        values, slack = zip(*map(self._slsqp_from, rows), strict=True)
        return self.best(torch.cat(values), torch.cat(slack))

    def _slsqp_from(self, row: int) -> tuple[Tensor, Tensor]:
        parts = self.functions(torch.tensor([row // PEER_STARTS]))
        outputs = 1 + parts(self.start[row, None])[1].shape[1]
        # One copy of the point for each output gives the whole Jacobian in one backward pass.
        copies, last = self.functions(torch.full((outputs,), row // PEER_STARTS)), {}

        def evaluate(x: NDArray) -> tuple[NDArray, NDArray]:
            if last.get("x") != x.tobytes():
                leaf = torch.tensor(x).repeat(outputs, 1).requires_grad_()
                values = torch.column_stack(copies(leaf)).diagonal()
                jacobian = torch.autograd.grad(values.sum(), leaf)[0]
                last.update(x=x.tobytes(), result=(values.detach().numpy(), jacobian.numpy()))
            return last["result"]

        found = scipy.optimize.minimize(
            lambda x: evaluate(x)[0][0],
            self.start[row].numpy(),
            jac=lambda x: evaluate(x)[1][0].copy(),
            method="SLSQP",
            constraints={
                "type": "ineq",
                "fun": lambda x: evaluate(x)[0][1:],
                "jac": lambda x: evaluate(x)[1][1:],
            },
            options={"maxiter": 300, "ftol": 1e-4},
        )
        return parts(torch.tensor(found.x)[None])


def draw(shape: list[int], users: int, cells: int, seed: int, **keys: Any) -> ratorch.Scenes:
    keys |= {"tx.shape": shape, "users.count": users}
    return ratorch.Scenario.load("cells").with_values(keys).sample(cells, seed)


def values(solution: ratorch.Solution) -> Tensor:
    return solution.layout.by_cell(solution.objective)


def constrained_rows(cells: int, seed: int) -> Iterator[list[str]]:
    for shape, users in SET_UPS:
        for name, make_task in (("Least power", least_power), ("Sensing", sensing)):
            task, sign = make_task(math.prod(shape), users), 1 if name == "Least power" else -1
            # With upright antennas, most cells can meet their targets only at a higher power.
            loud = draw(shape, users, cells, seed, power_dbm=SENSING_POWER_DBM)
            fixed = ratorch.solve(loud, task=task, rotate="none")
            h = channels(loud, fixed) * loud.power.sqrt().item()
            convex = [
                10 * math.log10(convex_optimum(g, SINR_DB)) if sign > 0 else sensing_optimum(g)
                for g in h
            ]
            fixed_gaps = sign * (values(fixed) - torch.tensor(convex))
            assert fixed_gaps.isnan().tolist() == np.isnan(convex).tolist()

            scenes = draw(shape, users, cells, seed)
            peer = Peer(scenes, task)
            ratorch.solve(scenes[:users], users=users, objective="min-rate")
            found, seconds = cpu_timed(partial(ratorch.solve, scenes, task=task))
            scheduled, schedule_seconds = cpu_timed(peer.fixed_schedule)
            by_scipy, scipy_seconds = cpu_timed(peer.slsqp)
            if sign > 0:
                exact = ratorch.Task(users=users, objective="min-power", sinr_db=SINR_DB)
                thorough = (
                    10
                    * (
                        values(ratorch.solve(scenes, task=exact, effort="thorough")) / scenes.power
                    ).log10()
                )
            else:
                thorough = values(ratorch.solve(scenes, task=task, effort="thorough", seed=1))
            best = sign * (sign * torch.stack([values(found), scheduled, thorough])).nan_to_num(
                math.inf
            ).amin(0)
            gaps = [
                sign * (each - best[: len(each)]).mean()
                for each in (values(found), scheduled, by_scipy)
            ]
            least_slack = min(each.slack["sinr"][each.feasible].min() for each in (fixed, found))
            yield [
                f"{name}, {math.prod(shape)}, {users}",
                f"{fixed_gaps.nan_to_num(-math.inf).max():.4f}",
                f"{gaps[0]:.2f} in {rounded(seconds / cells)} s",
                f"{gaps[1]:.2f} in {rounded(schedule_seconds / cells)} s",
                f"{gaps[2]:.2f} in {rounded(scipy_seconds / SLSQP_CELLS)} s",
                f"{least_slack:.0e}",
            ]


def print_kinks_and_memory(cells: int, seed: int) -> None:
    (shape, users), antennas = SET_UPS[0], math.prod(SET_UPS[0][0])
    scenes = draw(shape, users, cells, seed)
    variables = {"w": Precoder(antennas, users + 1), "shares": Simplex(users)}
    task = ratorch.Task(users=users, objective=split_min_rate, variables=variables)
    found, thorough = (
        values(ratorch.solve(scenes, task=task, effort=each)) for each in ("normal", "thorough")
    )
    plain = values(ratorch.solve(scenes, users=users, objective="min-rate"))
    print(
        f"\nRate splitting: {found.mean():.3f} bit/s/Hz, thorough {thorough.mean():.3f}, and "
        f"min-rate {plain.mean():.3f}. Its least lead over min-rate is {(found - plain).min():.4f}."
    )
    start = torch.ones(2 * antennas * users)
    fixed = ratorch.solve(
        scenes, users=users, objective=penalised_power, variables=start, rotate="none"
    )
    convex = [
        convex_optimum(h, SINR_DB) for h in channels(scenes, fixed) * scenes.power.sqrt().item()
    ]
    gaps = -values(fixed) - 10 * torch.tensor(convex).log10()
    print(f"A penalty on relu, with fixed antennas: at most {gaps.max():.3f} dB above the optimum.")

    large = draw([10, 10], 10, 2, seed)
    with PeakMemory() as peak:
        _, seconds = cpu_timed(
            partial(ratorch.solve, large, task=least_power(100, 10), rotate="none")
        )
    print(f"2,000 variables, 2 cells: {seconds:.1f} s, and {peak.megabytes:.0f} MB more memory.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=8)
    parser.add_argument("--seed", type=int, default=FIRST_TEST_SEED)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    header = (
        "Task, antennas, users",
        "Fixed, worst (dB)",
        "Rotating (dB)",
        "A fixed schedule",
        "SLSQP",
        "Least slack (dB)",
    )
    print_kinks_and_memory(arguments.cells, arguments.seed)
    print_table(header, constrained_rows(arguments.cells, arguments.seed))
