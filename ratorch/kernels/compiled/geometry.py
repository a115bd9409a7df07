"""The scenes as a kernel takes them: the caller's tensors, with nothing derived from them."""

from typing import Any, NamedTuple

from torch import Tensor

from ratorch.kernels.compiled.cap import Cap
from ratorch.kernels.compiled.pattern import Cosine
from ratorch.model.panel import Panel
from ratorch.model.pattern import CosinePattern
from ratorch.model.scenes import Scenes


class End(NamedTuple):
    """One panel in ``S`` scenes. Fields are tensors in Python, and arrays within a kernel.

    Attributes:
        targets: ``[S, L, 3]`` the scatterers' positions, or the directions of plane waves.
    """

    elements: Any
    position: Any
    rotation: Any
    targets: Any
    pattern: Cosine
    cap: Cap


class Geometry(NamedTuple):
    """``S`` scenes in units of SNR.

    Attributes:
        weights: ``[S, L]`` each path's own complex factor; zero for padding.
        reference: ``[S]`` the direct ray's amplitude at one metre.
        direct: 1 if there is a direct ray of its own, else 0.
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


def geometry(scenes: Scenes, group: int) -> Geometry:
    """The kernels' view of ``scenes``."""

    def each(tensor: Tensor, ndim: int) -> Tensor:
        return tensor.double().resolve_neg().expand(len(scenes), *[-1] * ndim)

    def end(panel: Panel, targets: Tensor) -> End:
        assert isinstance(panel.pattern, CosinePattern)
        pose = each(panel.elements, 2), each(panel.position, 1), each(panel.rotation, 2)
        return End(*pose, each(targets, 2), Cosine.of(panel.pattern), Cap.of(panel.max_zenith))

    waves, loudness = scenes.waves(), each(scenes.snr().sqrt(), 0)
    return Geometry(
        end(scenes.tx, waves.targets[0]),
        end(scenes.rx, waves.targets[1]),
        waves.weights * loudness[:, None],
        loudness if waves.direct is None else loudness * waves.direct[:, 0],
        each(scenes.wavelength, 0),
        waves.copies,
        int(waves.spherical),
        group,
    )
