"""A panel's geometry as variables: the poses of its subarrays, and its elements' positions."""

import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from ratorch.model import cap, motion, packing
from ratorch.model.layout import Layout
from ratorch.model.mount import roll_of, with_roll
from ratorch.model.panel import Panel, subarray_indices
from ratorch.model.scenes import Scenes
from ratorch.problem.unknowns import Unknown, Variables
from ratorch.variables import Box, Real, Variable

# On the rim of a cap, the gradient in the radius vanishes. A search starts at most at this radius.
_MAX_START_RADIUS = 1.5
# A large change of a position [wavelengths].
_LARGE_MOVE = 0.3


class Directions(Variable):
    """Unit vectors on a cap. The coordinates ``u`` give the zenith angle ``max_zenith sin |u|``."""

    def __init__(self, count: int, max_zenith: float) -> None:
        super().__init__(count, 3)
        self.max_zenith = max_zenith

    def default(self, device: torch.device) -> Tensor:
        return cap.normal(device).repeat(1, self.shape[0])

    def draw(self, uniform: Tensor, start: Tensor) -> Tensor:
        return cap.from_square(uniform.unflatten(1, (-1, 3))[..., :2], self.max_zenith).flatten(1)

    def project(self, values: Tensor) -> Tensor:
        return cap.project(values.unflatten(1, (-1, 3)), self.max_zenith).flatten(1)

    def to_coordinates(self, values: Tensor) -> Tensor:
        planar, height = values.unflatten(1, (-1, 3)).split([2, 1], -1)
        sine = planar.norm(dim=-1, keepdim=True).clamp_min(1e-100)
        share = torch.atan2(sine, height) / self.max_zenith
        return (share.clamp_max(1).asin().clamp_max(_MAX_START_RADIUS) * planar / sine).flatten(1)

    def from_coordinates(self, coordinates: Tensor) -> Tensor:
        planar = coordinates.unflatten(1, (-1, 2))
        radius = planar.norm(dim=-1, keepdim=True).clamp_min(1e-100)
        zenith = self.max_zenith * radius.sin()
        return torch.cat([planar * (zenith.sin() / radius), zenith.cos()], -1).flatten(1)

    def step_sizes(self, start: Tensor) -> Tensor:
        return start.new_ones(len(start), 2 * self.shape[0])


class Angles(Real):
    """Angles without limits [rad]."""

    def draw(self, uniform: Tensor, start: Tensor) -> Tensor:
        return math.pi * (2 * uniform - 1)

    def step_sizes(self, start: Tensor) -> Tensor:
        return torch.ones_like(start)


@dataclass(frozen=True)
class PanelMotion:
    """The geometry of the ``P`` panels at one end of each problem. A group shares it.

    Its variables are ``(end, "normals")``, ``(end, "spins")`` and ``(end, "positions")``, as far as
    the panel has that freedom.

    Attributes:
        subarrays: ``[A]`` the number of each element's subarray, of which there are ``count``.
    """

    panel: Panel
    end: int
    layout: Layout
    subarrays: Tensor
    count: int

    @classmethod
    def of(cls, scenes: Scenes, end: int, layout: Layout) -> Self:
        """Describe the panels at ``end`` of ``scenes``."""
        indices = subarray_indices(scenes.panels[end])
        subarrays = torch.tensor(indices, device=scenes.device)
        return cls(scenes.panels[end], end, layout, subarrays, max(indices) + 1)

    def unknowns(self, scenes: Scenes) -> dict[Any, Unknown]:
        """List the variables, which start as the panels of ``scenes`` are."""
        panel, panels = self.panel, self.layout.panel_counts[self.end]
        bodies, unknowns = panels * self.count, {}
        beam_width = panel.element.width(scenes.power.double()).sqrt()

        def add(name: str, variable: Variable, step: Any, start: Tensor | None = None) -> None:
            start = variable.default(scenes.device) if start is None else start
            steps = variable.step_sizes(start[:1]) * step
            unknowns[self.end, name] = Unknown(variable, start[:, None], steps[:, None], False)

        if panel.max_tilt:
            step = (beam_width / panel.max_tilt).clamp_max(1)
            add("normals", Directions(bodies, panel.max_tilt), step)
        if panel.max_spin == math.pi:
            add("spins", Angles(bodies), 1)
        elif panel.max_spin:
            add("spins", Box([-panel.max_spin] * bodies, panel.max_spin), 1)
        if panel.region:
            given = motion.first_positions(panel.elements, panel.region, panel.min_spacing)
            start = self.from_scenes(given.expand(len(scenes), -1, -1))
            half = start.new_tensor(panel.region).expand(panels, panel.count, 2) / 2
            wavelength = self.from_scenes(scenes.wavelength.double().expand(len(scenes)))[:, :1]
            step = (_LARGE_MOVE * wavelength / half.flatten()).clamp_max(1)
            add("positions", Box(-half, half), step, start.flatten(1))
        return unknowns

    def from_scenes(self, values: Tensor) -> Tensor:
        """Take ``[problems, P, ...]`` the value of each panel from ``values`` of all scenes."""
        first_cells = self.layout.view(values)[:, 0]
        return first_cells[:, :, 0] if self.end == self.layout.station_end else first_cells[:, 0]

    def for_scenes(self, values: Tensor) -> Tensor:
        """Repeat ``[B, P, ...]`` for the scenes that have each panel, as ``[B G J K, ...]``."""
        layout = self.layout
        by_link = (
            values[:, None, :, None] if self.end == layout.station_end else values[:, None, None]
        )
        shape = len(values), layout.group, layout.stations, layout.users, *values.shape[2:]
        return by_link.expand(shape).flatten(0, 3)

    def positions(self, variables: Variables) -> Tensor | None:
        """Return ``[B, P, A, 2]`` the positions in the plane [m], if the elements move."""
        flat = variables.get((self.end, "positions"))
        return None if flat is None else flat.reshape(len(flat), -1, self.panel.count, 2)

    def poses(self, variables: Variables) -> Tensor | None:
        """Return ``[B, P, S, 4]`` the poses of the subarrays, if they turn."""
        normals, spins = (variables.get((self.end, name)) for name in ("normals", "spins"))
        if spins is not None:
            spins = spins.reshape(len(spins), -1, self.count)
        if normals is None:
            upright = cap.normal(self.subarrays.device)
            return None if spins is None else with_roll(upright.expand(*spins.shape, 3), spins)
        normals = normals.reshape(len(normals), -1, self.count, 3)
        return with_roll(normals, normals.new_zeros(()) if spins is None else spins)

    def rotations(self, variables: Variables) -> Tensor | None:
        """Return ``[B G J K, A or 1, 3, 3]`` the rotation of each element's subarray, if any."""
        poses = self.poses(variables)
        if poses is None:
            return None
        by_subarray = self.for_scenes(motion.rotations_of(poses))
        return by_subarray if self.count == 1 else by_subarray[:, self.subarrays]

    def centres(self, panel: Panel) -> Tensor:
        """Return ``[..., A, 3]`` the point about which each element of ``panel`` turns."""
        return motion.centres_of_subarrays(panel.elements.double(), self.subarrays)

    def elements(self, panel: Panel, variables: Variables, rotations: Tensor | None) -> Tensor:
        """Compute ``[B G J K, A, 3]`` where the elements of the batch's ``panel`` are."""
        elements = panel.elements.double()
        if (positions := self.positions(variables)) is not None:
            planar = self.for_scenes(positions)
            elements = torch.cat([planar, elements[..., 2:].expand(len(planar), -1, -1)], -1)
        if rotations is None:
            return elements
        return motion.turn_about(elements, self.centres(panel), rotations)

    def spacings(self, variables: Variables) -> Tensor | None:
        """Compute ``[B, pairs]`` by what share each pair is farther apart than it must be."""
        positions = self.positions(variables)
        if positions is None or not self.panel.min_spacing:
            return None
        return packing.distances(positions).flatten(1) / self.panel.min_spacing - 1

    def repaired(self, variables: Variables) -> Variables:
        """Return ``variables`` with the antennas that are slightly too near pushed apart."""
        positions, panel = self.positions(variables), self.panel
        if positions is None or not (panel.region and panel.min_spacing):
            return variables
        pushed = packing.push_apart(positions, panel.region, panel.min_spacing)
        return {**variables, (self.end, "positions"): pushed.flatten(1)[:, None]}

    def from_solution(self, panel: Panel, elements: Tensor, poses: Tensor | None) -> Variables:
        """Find the variables that give a solution's ``elements`` and ``poses``, for all scenes."""
        found = {}
        if poses is not None and poses.shape[1] == self.count:
            found = {"normals": poses[..., :3], "spins": roll_of(poses)}
            rotations = motion.rotations_of(poses)[:, self.subarrays]
            elements = motion.turn_about(elements, self.centres(panel), rotations.mT)
        found["positions"] = elements[..., :2]
        return {
            (self.end, name): self.from_scenes(values).flatten(1)[:, None]
            for name, values in found.items()
        }
