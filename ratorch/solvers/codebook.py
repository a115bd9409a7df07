"""Finite sets of boresights, for motors that move in steps, and the search among them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from ratorch.errors import InputError, real_number, whole_number
from ratorch.model import cap
from ratorch.model.batched import as_tensor, require, require_finite
from ratorch.model.seeds import RandomStream
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.problem.updates import BestCandidate
from ratorch.solvers.annealing import BasinHopping, Schedule
from ratorch.solvers.ao import run_pass
from ratorch.solvers.loop import Limits, Run, Stage, iterate

_CYCLES = 3
# A codebook limits boresights alone. An antenna that takes another entry tries so many rolls.
_ROLLS = 12
MAX_ENTRIES = 100_000


class Codebook:
    """The boresights that an antenna can take, in its panel's frame.

    Args:
        directions: ``[C, 3]`` of any length. They must lie within the panel's cap.

    Example:
        >>> len(Codebook.grid(math.radians(15), math.radians(90)).entries(math.radians(30)))
        9
    """

    def __init__(self, directions: Any) -> None:
        given = as_tensor("codebook", directions).detach().to("cpu", torch.float64)
        if given.ndim != 2 or given.shape[1] != 3 or len(given) == 0:
            raise InputError(f"codebook must have shape [C, 3], not {[*given.shape]}")
        require_finite("codebook", given)
        require(given.ne(0).any(-1), "codebook holds a zero vector")
        self._make: Callable[[float], Tensor] = partial(_within_cap, cap.unit(given))
        self._name = f"{len(given)} given directions"

    @classmethod
    def grid(cls, zenith_step: float, azimuth_step: float) -> Self:
        """The normal, and rings at each multiple of ``zenith_step`` within the cap [rad]."""
        for name, angle, most in (
            ("zenith_step", zenith_step, 90),
            ("azimuth_step", azimuth_step, 360),
        ):
            wanted = f"above 0 and at most {most} degrees ({math.radians(most):.4f} radians)"
            if real_number(name, angle, math.radians(most) + 1e-9, wanted) == 0:
                raise InputError(f"{name} must be {wanted}, not 0")
        steps = f"{math.degrees(zenith_step):g} and {math.degrees(azimuth_step):g} degrees"
        return cls._fitted(partial(_grid, zenith_step, azimuth_step), f"grid with steps of {steps}")

    @classmethod
    def fibonacci(cls, count: int) -> Self:
        """``count`` boresights spread evenly over the cap, the normal among them."""
        _check_size(whole_number("count", count, least=1))
        return cls._fitted(partial(cap.fibonacci, count), f"Fibonacci set of {count}")

    @classmethod
    def _fitted(cls, make: Callable[[float], Tensor], name: str) -> Self:
        codebook = cls.__new__(cls)
        codebook._make, codebook._name = make, name
        return codebook

    def entries(self, max_zenith: float) -> Tensor:
        """``[C, 3]`` unit boresights for a cap of this half-angle [rad], in float64 on the CPU."""
        return self._make(max_zenith)

    def __repr__(self) -> str:
        return f"Codebook({self._name})"


def codebook_pair(given: Any) -> tuple[Codebook, Codebook]:
    """The transmitter's and the receiver's, from one or a pair of codebooks or their directions."""
    paired = isinstance(given, tuple | list) and len(given) == 2
    if not (paired and all(isinstance(b, Codebook) or getattr(b, "ndim", 0) == 2 for b in given)):
        given = given, given
    tx, rx = (book if isinstance(book, Codebook) else Codebook(book) for book in given)
    return tx, rx


def search(
    problem: Problem,
    near: Point,
    codebooks: tuple[Codebook, Codebook],
    limits: Limits,
    seed: int,
    care: int,
) -> Run:
    """Sweeps in which each antenna takes its best entry: from ``near``, and after annealing.

    A panel that does not turn keeps its boresights, whatever its codebook.

    Args:
        care: Multiplies the number of chains.
    """
    entries = [
        book.entries(panel.max_zenith).to(near.tx) if rotates else near.tx.new_empty(0, 3)
        for book, panel, rotates in zip(codebooks, problem.panels, problem.rotates, strict=True)
    ]

    options = [_at_each_roll(problem, own, end) for end, own in enumerate(entries)]

    def step(problem: Problem, point: Point, stage: Stage) -> tuple[Point, Tensor]:
        tx, rx = (BestCandidate.greedy(own.expand(len(problem), -1, -1)) for own in options)
        return run_pass(problem, point, (tx, rx))

    def snap(boresights: Tensor, end: int) -> Tensor:
        return torch.cat([_nearest(entries[end], boresights[..., :3]), boresights[..., 3:]], -1)

    run = iterate(problem, Point(snap(near.tx, 0), snap(near.rx, 1)), step, limits, seed)
    if limits.iterations == 0:
        return run
    count = care * chains(near.tx.shape[1] + near.rx.shape[1])
    schedule = Schedule.suiting(problem)._replace(chains=count, steps=0)
    start = BasinHopping(
        problem, near, schedule, RandomStream(seed, near.tx.device).substream(3), snap
    ).afresh(_CYCLES)
    rows = torch.arange(len(problem), device=near.tx.device)
    return run.improved(rows, iterate(problem, Point(*start.boresights), step, limits, seed))


def chains(antennas: int) -> int:
    """How many chains anneal in a codebook. Small arrays need more of them, and can afford more."""
    return min(max(128 // antennas, 4), 32)


def _at_each_roll(problem: Problem, entries: Tensor, end: int) -> Tensor:
    """The entries as orientations: each at several rolls, if the panel rolls."""
    count = _ROLLS if problem.elements[end].rolls else 1
    rolls = torch.arange(count, dtype=entries.dtype, device=entries.device) * (2 * math.pi / count)
    return problem.to_orientations(entries[:, None].expand(-1, count, -1), end, rolls).flatten(0, 1)


def _nearest(entries: Tensor, boresights: Tensor) -> Tensor:
    if len(entries) == 0:
        return boresights
    rows = boresights.reshape(-1, 3).split(max(2**22 // len(entries), 1))
    return entries[torch.cat([(part @ entries.mT).argmax(-1) for part in rows])].view(
        boresights.shape
    )


def _within_cap(directions: Tensor, max_zenith: float) -> Tensor:
    require(
        cap.to_angles(directions)[0] <= max_zenith + 1e-6,
        f"codebook holds a direction outside the cap of {math.degrees(max_zenith):g} degrees",
    )
    return directions


def _grid(zenith_step: float, azimuth_step: float, max_zenith: float) -> Tensor:
    rings = math.floor(max_zenith / zenith_step + 1e-9)
    if rings == 0 and max_zenith > 0:
        raise InputError(
            f"codebook: a zenith step of {math.degrees(zenith_step):g} degrees is past the cap of "
            f"{math.degrees(max_zenith):g}, so no antenna could turn"
        )
    spokes = math.ceil(2 * math.pi / azimuth_step - 1e-9)
    _check_size(max(rings, 1) * spokes)
    index = torch.arange(spokes - 1, (rings + 1) * spokes, device="cpu")
    return cap.from_angles(
        (index // spokes).double() * zenith_step, (index % spokes).double() * azimuth_step
    )


def _check_size(count: int) -> None:
    if count > MAX_ENTRIES:
        raise InputError(
            f"codebook would have {count:,} entries, past the limit of {MAX_ENTRIES:,}"
        )
