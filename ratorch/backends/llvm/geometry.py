"""The scenes as a kernel takes them: the caller's tensors, with nothing derived from them."""

from typing import Any, NamedTuple

from torch import Tensor

from ratorch.backends.llvm.cap import Cap
from ratorch.backends.llvm.element import Oriented
from ratorch.backends.llvm.pattern import Cosine, Sampled
from ratorch.problem.problem import Problem, scene_waves


class End(NamedTuple):
    """One panel in ``S`` scenes. Fields are tensors in Python, and arrays within a kernel.

    Attributes:
        elements: ``[S, rows, 3]``, repeated for each port.
        targets: ``[S, L, 3]`` the scatterers' positions, or the directions of plane waves.
        axes: ``[S, L, 3]`` the component of the field that each takes, if there is polarisation.
    """

    elements: Any
    position: Any
    rotation: Any
    targets: Any
    axes: Any
    element: Cosine | Sampled | Oriented
    cap: Cap

    @property
    def antennas(self) -> Any:
        """How many turn."""
        return self.elements.shape[1] // self.element.ports


class Geometry(NamedTuple):
    """``S`` scenes in units of SNR.

    Attributes:
        weights: ``[S, L]`` each path's own complex factor; zero for padding.
        reference: ``[S]`` the direct ray's amplitude at one metre.
        direct: How many direct rays lead to each far row: 1, 3 with polarisation, or none.
        spherical: 1 for scatterers, 0 for plane waves.
        group: How many consecutive scenes make one problem.
    """

    tx: End
    rx: End
    weights: Any
    reference: Any
    wavelength: Any
    direct: Any
    spherical: Any
    group: Any

    def transposed(self) -> "Geometry":
        """The scenes with their ends exchanged, whose channel is ``H^T``."""
        return self._replace(tx=self.rx, rx=self.tx)


def geometry(problem: Problem) -> Geometry:
    """The kernels' view of a problem's scenes."""
    scenes, waves, count = problem.scenes, problem.cached(scene_waves), len(problem.scenes)

    def each(tensor: Tensor, ndim: int) -> Tensor:
        return tensor.double().resolve_neg().expand(count, *[-1] * ndim)

    loudness = each(scenes.snr().sqrt(), 0)
    plain = all(element.plain for element in problem.elements)
    # With one kind at both ends, there is one set of kernels to compile.
    twin: type[Cosine | Sampled] = Sampled if any(e.custom for e in problem.elements) else Cosine

    def end(place: int) -> End:
        panel = (scenes.tx, scenes.rx)[place]
        pose = each(panel.by_port().elements, 2), each(panel.position, 1), each(panel.rotation, 2)
        targets, axes = waves.targets[place], (waves.axes or waves.targets)[place]
        element = twin.of(panel.pattern) if plain else Oriented.of(panel.element, panel.count, twin)
        return End(*pose, targets, axes, element, Cap.of(panel.max_zenith))

    return Geometry(
        end(0),
        end(1),
        waves.weights * loudness[:, None],
        loudness if waves.direct is None else loudness * waves.direct[:, 0],
        each(scenes.wavelength, 0),
        waves.copies,
        int(waves.spherical),
        problem.group * problem.users,
    )
