"""The sets in which a task's variables lie: real or complex numbers, a box, a simplex, and so on.

The search is unconstrained. Each set therefore has a chart, a smooth map from free coordinates onto
the set, so that every value which the user's functions see lies in it.

Every set takes ``init``, the start of the search. It has the variable's shape, or one such row for
each problem, or it is a function from the scenes to either. It is projected on the set.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor

from ratorch.errors import InputError, whole_number
from ratorch.model.batched import as_tensor, require, require_finite
from ratorch.model.seeds import RandomStream

__all__ = ["Box", "Complex", "Phases", "Precoder", "Real", "Simplex"]

# A chart folds at the boundary of its set, where the gradient vanishes. So a search starts at least
# this far from the fold, in coordinates.
_MARGIN = 0.05
# A large change in the logarithm of a norm.
_NORM_STEP = 0.4
# No length is below this, so that a zero has a direction and a logarithm.
_TINY = 1e-100


class Variable(ABC):
    """A tensor in a set. The methods take and return ``[B, size]`` real numbers, in float64.

    A complex variable is flattened with its real and imaginary parts in turn.

    Attributes:
        shape: The shape of one problem's value.
        init: The start that the user gave, or None.
    """

    IS_COMPLEX: ClassVar[bool] = False

    def __init__(self, *shape: int, init: Any = None) -> None:
        name = type(self).__name__
        if len(shape) == 1 and isinstance(shape[0], tuple | list):
            shape = tuple(shape[0])
        self.shape = tuple(whole_number(f"each size of {name}", size, least=1) for size in shape)
        self.init = init if init is None or callable(init) else self.parse_init(init)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(str, self.shape))})"

    @property
    def size(self) -> int:
        """The number of real numbers in one value."""
        return math.prod(self.shape) * (2 if self.IS_COMPLEX else 1)

    def parse_init(self, init: Any) -> Tensor:
        """Check a start, and return it as ``[1 or rows, *shape]``."""
        name = f"init of {self!r}"
        dtype = torch.complex128 if self.IS_COMPLEX else torch.float64
        values = as_tensor(name, init, dtype).detach().to(dtype)
        require_finite(name, values)
        if values.ndim == 0 or values.shape == self.shape:
            return values.expand(1, *self.shape)
        if values.shape[1:] != self.shape:
            raise InputError(
                f"{name} must have the shape {[*self.shape]}, or one such row for each problem, "
                f"not {[*values.shape]}"
            )
        return values

    def flatten(self, values: Tensor) -> Tensor:
        """Turn ``[B, *shape]`` into ``[B, size]``."""
        if self.IS_COMPLEX:
            values = torch.view_as_real(values.to(torch.complex128).resolve_conj())
        return values.double().reshape(len(values), self.size)

    def unflatten(self, numbers: Tensor) -> Tensor:
        """Turn ``[B, size]`` into a new tensor ``[B, *shape]``."""
        if self.IS_COMPLEX:
            return torch.complex(*numbers.reshape(len(numbers), *self.shape, 2).unbind(-1))
        return numbers.reshape(len(numbers), *self.shape).clone()

    @abstractmethod
    def default(self, device: torch.device) -> Tensor:
        """Return ``[1, size]`` the start for when the user gives none."""

    @abstractmethod
    def draw(self, uniform: Tensor, start: Tensor) -> Tensor:
        """Turn ``uniform`` numbers into a random value. An unbounded one is sized by ``start``."""

    def project(self, values: Tensor) -> Tensor:
        """Return the nearest values in the set."""
        return values

    def to_coordinates(self, values: Tensor) -> Tensor:
        """Return coordinates of ``values``, or of a point just inside if they are on a boundary."""
        return values

    def from_coordinates(self, coordinates: Tensor) -> Tensor:
        """Map any ``coordinates`` to values in the set, differentiably."""
        return coordinates

    def step_sizes(self, start: Tensor) -> Tensor:
        """Guess the size of a large change in each coordinate, for a search from ``start``."""
        return torch.ones_like(start)


class Real(Variable):
    """Real numbers without limits, such as ``Real(3)``. They start at zero.

    The magnitudes of ``init`` also tell the search how large its first steps should be.
    """

    def default(self, device: torch.device) -> Tensor:
        return torch.zeros(1, self.size, dtype=torch.float64, device=device)

    def draw(self, uniform: Tensor, start: Tensor) -> Tensor:
        return start + self.step_sizes(start) * (4 * uniform - 2)

    def step_sizes(self, start: Tensor) -> Tensor:
        return start.abs().masked_fill(start == 0, 1)


class Complex(Variable):
    """Complex numbers without limits, such as ``Complex(8, 4)``. They start at a norm of one."""

    IS_COMPLEX = True

    def default(self, device: torch.device) -> Tensor:
        # Zero is a saddle point of every power, and equal entries are one of most precoders.
        return _unit(RandomStream(0, device).uniform(1, self.size) - 0.5)

    def draw(self, uniform: Tensor, start: Tensor) -> Tensor:
        norm = start.norm(dim=-1, keepdim=True)
        return _unit(torch.special.ndtri(uniform)) * norm.where(norm > 0, 1)

    # The last coordinate is the logarithm of a common factor, since a least power may be many
    # orders of magnitude from its start.

    def to_coordinates(self, values: Tensor) -> Tensor:
        norm = values.norm(dim=-1, keepdim=True)
        return torch.cat([_unit(values), norm.where(norm > 0, 1).log()], -1)

    def from_coordinates(self, coordinates: Tensor) -> Tensor:
        return coordinates[:, :-1] * coordinates[:, -1:].exp()

    def step_sizes(self, start: Tensor) -> Tensor:
        directions = torch.full_like(start, self.size**-0.25)
        return torch.nn.functional.pad(directions, (0, 1), value=_NORM_STEP)


class Precoder(Complex):
    """Complex numbers of total power at most one, such as ``Precoder(8, 4)`` for 8 antennas.

    The channels that a task's functions get are scaled so that this is the scenes' ``power``.
    """

    def draw(self, uniform: Tensor, start: Tensor) -> Tensor:
        return _unit(torch.special.ndtri(uniform))

    def project(self, values: Tensor) -> Tensor:
        return values / values.norm(dim=-1, keepdim=True).clamp_min(1)

    # The norm is exp(-t^2) in the last coordinate t. It reaches one, and spans many decades.

    def to_coordinates(self, values: Tensor) -> Tensor:
        norm = values.norm(dim=-1, keepdim=True)
        depth = (-norm.clamp(1e-15, 1).log()).sqrt().clamp_min(_MARGIN)
        return torch.cat([_unit(values).where(norm > 0, self.default(values.device)), depth], -1)

    def from_coordinates(self, coordinates: Tensor) -> Tensor:
        direction, depth = coordinates[:, :-1], coordinates[:, -1:]
        return direction * ((-depth.square()).exp() / direction.norm(dim=-1, keepdim=True))


class Phases(Variable):
    """Complex numbers of modulus one, such as ``Phases(32)`` for a surface. They start at one."""

    IS_COMPLEX = True

    def default(self, device: torch.device) -> Tensor:
        angles = torch.zeros(1, self.size // 2, dtype=torch.float64, device=device)
        return self.from_coordinates(angles)

    def draw(self, uniform: Tensor, start: Tensor) -> Tensor:
        return self.from_coordinates(2 * math.pi * uniform[:, ::2])

    def project(self, values: Tensor) -> Tensor:
        return self.from_coordinates(self.to_coordinates(values))

    def to_coordinates(self, values: Tensor) -> Tensor:
        return torch.atan2(values[:, 1::2], values[:, ::2])

    def from_coordinates(self, coordinates: Tensor) -> Tensor:
        return torch.stack([coordinates.cos(), coordinates.sin()], -1).flatten(1)

    def step_sizes(self, start: Tensor) -> Tensor:
        return torch.ones_like(start[:, ::2])


class Simplex(Variable):
    """Shares that are not negative, and sum to one along the last axis. They start equal."""

    def __init__(self, *shape: int, init: Any = None) -> None:
        super().__init__(*shape, init=init)
        if not self.shape:
            raise InputError("Simplex needs the number of its shares, as in Simplex(4)")

    def default(self, device: torch.device) -> Tensor:
        return torch.full((1, self.size), 1 / self.shape[-1], dtype=torch.float64, device=device)

    def draw(self, uniform: Tensor, start: Tensor) -> Tensor:
        return self._normalise(-uniform.log())

    def project(self, values: Tensor) -> Tensor:
        shares = values.unflatten(1, (-1, self.shape[-1]))
        excess = shares.sort(-1, descending=True).values.cumsum(-1) - 1
        counts = torch.arange(1, self.shape[-1] + 1, device=values.device)
        return (shares - (excess / counts).amax(-1, keepdim=True)).relu().flatten(1)

    def to_coordinates(self, values: Tensor) -> Tensor:
        return values.sqrt().clamp_min(_MARGIN / self.shape[-1] ** 0.5)

    def from_coordinates(self, coordinates: Tensor) -> Tensor:
        return self._normalise(coordinates.square())

    def step_sizes(self, start: Tensor) -> Tensor:
        return torch.full_like(start, self.shape[-1] ** -0.5)

    def _normalise(self, weights: Tensor) -> Tensor:
        shares = weights.unflatten(1, (-1, self.shape[-1]))
        return (shares / shares.sum(-1, keepdim=True)).flatten(1)


class Box(Variable):
    """Real numbers between finite limits, such as ``Box([0, 0], [1, 5])``. They start midway.

    The limits broadcast against each other, and give the variable its shape.
    """

    def __init__(self, low: Any, high: Any, *, init: Any = None) -> None:
        limits = [as_tensor("a limit of Box", limit).detach().double() for limit in (low, high)]
        try:
            self.low, self.high = torch.broadcast_tensors(*(limit.cpu() for limit in limits))
        except RuntimeError:
            shapes = " and ".join(str([*limit.shape]) for limit in limits)
            raise InputError(f"the limits of Box have the shapes {shapes}") from None
        require(
            self.low.isfinite() & self.high.isfinite(),
            "the limits of Box must be finite; for a limit on one side, use Real and a constraint",
        )
        require(self.low <= self.high, "Box: low must not exceed high")
        super().__init__(*self.low.shape, init=init)
        self._limits: dict[torch.device, Tensor] = {}

    def __repr__(self) -> str:
        if self.size > 8:
            return f"Box({float(self.low.min()):g}, {float(self.high.max()):g}, {[*self.shape]})"
        return f"Box({self.low.tolist()}, {self.high.tolist()})"

    def default(self, device: torch.device) -> Tensor:
        return self._limits_on(device).mean(0, keepdim=True)

    def draw(self, uniform: Tensor, start: Tensor) -> Tensor:
        low, high = self._limits_on(uniform.device)
        return torch.lerp(low, high, uniform)

    def project(self, values: Tensor) -> Tensor:
        return values.clamp(*self._limits_on(values.device))

    def to_coordinates(self, values: Tensor) -> Tensor:
        low, high = self._limits_on(values.device)
        sine = 2 * (values - low) / (high - low).clamp_min(_TINY) - 1
        return sine.clamp(-math.cos(_MARGIN), math.cos(_MARGIN)).asin()

    def from_coordinates(self, coordinates: Tensor) -> Tensor:
        return self.draw(0.5 + 0.5 * coordinates.sin(), coordinates)

    def _limits_on(self, device: torch.device) -> Tensor:
        # The limits are cached, because each copy to a GPU makes the host wait.
        if device not in self._limits:
            with torch.inference_mode(False):
                self._limits[device] = torch.stack([self.low, self.high]).view(2, -1).to(device)
        return self._limits[device]


def _unit(vectors: Tensor) -> Tensor:
    return vectors / vectors.norm(dim=-1, keepdim=True).clamp_min(_TINY)
