"""The scenes as an argument of a kernel: positions and path weights, but no channel yet.

A kernel builds each channel from these itself, which is faster than reading it from memory. The
fields are tensors and numbers in Python, and become traced arrays and values within a kernel.
"""

from collections.abc import Iterator
from itertools import accumulate, chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ratorch.backends.llvm.cap import CapConstraint
from ratorch.backends.llvm.element import OrientedElement
from ratorch.backends.llvm.jit.flow import loop
from ratorch.backends.llvm.jit.values import Value
from ratorch.backends.llvm.pattern import CosineElement, SampledElement
from ratorch.model.link import RX, TX
from ratorch.model.linking import AntennaGroups
from ratorch.problem.problem import Problem, scene_waves

CompiledElement = CosineElement | SampledElement | OrientedElement


class GroupArrays(NamedTuple):
    """:attr:`AntennaGroups.members` in the form that a kernel can read.

    Group ``g`` has the antennas ``antennas[offsets[g] : offsets[g + 1]]``.
    """

    antennas: Any
    offsets: Any
    max_size: Any

    @classmethod
    def of(cls, groups: AntennaGroups) -> "GroupArrays":
        """Flatten the members of ``groups``."""
        sizes = [len(members) for members in groups.members]
        return cls(
            antennas=torch.tensor(list(chain(*groups.members)), device="cpu"),
            offsets=torch.tensor([0, *accumulate(sizes)], device="cpu"),
            max_size=max(sizes),
        )

    @property
    def group_count(self) -> Value:
        """The number of groups."""
        return self.offsets.shape[0] - 1

    def size(self, group: Value) -> Value:
        """Return the number of antennas in ``group``."""
        return self.offsets[group + 1] - self.offsets[group]

    def first_member(self, group: Value) -> Value:
        """Return the first antenna of ``group``."""
        return self.antennas[self.offsets[group]]

    def members(self, group: Value) -> Iterator[Value]:
        """Loop over the antennas of ``group``."""
        for position in loop(self.offsets[group + 1], start=self.offsets[group]):
            yield self.antennas[position]


class PanelGeometry(NamedTuple):
    """One panel in each scene.

    Attributes:
        port_positions: ``[scenes, A, 3]`` in the panel's frame [m].
        position: ``[scenes, 3]`` of the panel [m].
        rotation: ``[scenes, 3, 3]`` from the panel's frame to the global frame.
        targets: ``[scenes, L, 3]`` the scatterers' positions, or the directions of plane waves.
        axes: ``[scenes, L, 3]`` with polarisation, the component of the field that a path carries.
        groups: The antennas that turn together. An antenna that is not linked is a group of one.
    """

    port_positions: Any
    position: Any
    rotation: Any
    targets: Any
    axes: Any
    element: CompiledElement
    cap: CapConstraint
    groups: GroupArrays

    @property
    def port_count(self) -> Any:
        """The number ``A`` of ports, which is the size of the channel at this end."""
        return self.port_positions.shape[1]

    @property
    def antenna_count(self) -> Any:
        """The number of antennas, each of which has one orientation."""
        return self.port_count // self.element.ports


class Geometry(NamedTuple):
    """All scenes of a batch, in units of SNR.

    Attributes:
        path_weights: ``[scenes, L]`` the complex factor of each path; zero for padding. The
            panels' targets may have more paths than this, which are padding too.
        direct_amplitude: ``[scenes]`` the amplitude of the direct ray at one metre.
        wavelength: ``[scenes]`` [m].
        direct_components: The number of direct rays between two ports: none without a line of
            sight, one in the scalar model, and one for each axis of space with polarisation.
        spherical: 1 if the targets are scatterers, and 0 if they are plane waves.
        scenes_per_problem: How many consecutive scenes share their orientations.
    """

    tx: PanelGeometry
    rx: PanelGeometry
    path_weights: Any
    direct_amplitude: Any
    wavelength: Any
    direct_components: Any
    spherical: Any
    scenes_per_problem: Any

    @classmethod
    def of(cls, problem: Problem) -> "Geometry":
        """Describe all scenes of ``problem``, whichever of them its rows select."""
        scenes, waves = problem.scenes, problem.cached(scene_waves)
        count = len(scenes)
        snr_scale = _per_scene(scenes.snr().sqrt(), count, ndim=0)
        return cls(
            tx=_describe_panel(problem, TX),
            rx=_describe_panel(problem, RX),
            path_weights=_trim_padding(waves.weights) * snr_scale[:, None],
            direct_amplitude=snr_scale if waves.direct is None else snr_scale * waves.direct[:, 0],
            wavelength=_per_scene(scenes.wavelength, count, ndim=0),
            direct_components=waves.copies,
            spherical=int(waves.spherical),
            scenes_per_problem=problem.group * problem.users,
        )

    def transposed(self) -> "Geometry":
        """Return the scenes with their ends exchanged, whose channel is ``H^T``."""
        return self._replace(tx=self.rx, rx=self.tx)


def _describe_panel(problem: Problem, end: int) -> PanelGeometry:
    panel, waves, count = problem.panels[end], problem.cached(scene_waves), len(problem.scenes)
    return PanelGeometry(
        port_positions=_per_scene(panel.by_port().elements, count, ndim=2),
        position=_per_scene(panel.position, count, ndim=1),
        rotation=_per_scene(panel.rotation, count, ndim=2),
        targets=waves.targets[end],
        # Without polarisation the axes are never read, and any tensor of their shape will do.
        axes=(waves.axes or waves.targets)[end],
        element=_describe_element(problem, end),
        cap=CapConstraint.of(panel.max_zenith),
        groups=GroupArrays.of(problem.antenna_groups[end]),
    )


def _describe_element(problem: Problem, end: int) -> CompiledElement:
    """Use the same class at both ends, so that there are fewer kernels to compile."""
    element = problem.elements[end]
    any_custom = any(either.custom for either in problem.elements)
    symmetric_type: type[CosineElement | SampledElement]
    symmetric_type = SampledElement if any_custom else CosineElement
    if all(either.plain for either in problem.elements):
        return symmetric_type.of(element.pattern)
    return OrientedElement.of(element, problem.panels[end].count, symmetric_type)


def _trim_padding(weights: Tensor) -> Tensor:
    """Drop the last paths if no scene uses them, so that the kernels reserve no memory for them."""
    if weights[:, -1:].any():
        return weights
    used_paths = weights.any(0).nonzero()
    return weights[:, : int(used_paths[-1]) + 1 if len(used_paths) else 0]


def _per_scene(tensor: Tensor, count: int, ndim: int) -> Tensor:
    """Broadcast a quantity with ``ndim`` axes to ``count`` scenes, in float64."""
    return tensor.double().resolve_neg().expand(count, *[-1] * ndim)
