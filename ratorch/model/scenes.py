"""A batch of scenes: the panels, the propagation and the link budget that a solver is given."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from ratorch.errors import InputError, expect
from ratorch.model.batched import Batched, format_count, require
from ratorch.model.joining import concatenate
from ratorch.model.layout import Layout
from ratorch.model.link import Link
from ratorch.model.panel import Panel
from ratorch.model.propagation import Paths, Scatterers, describe_path_count
from ratorch.model.waves import Waves

SPEED_OF_LIGHT = 299_792_458.0
# A scatterer or another antenna must be at least this far from an antenna [wavelengths].
_MIN_DISTANCE = 1e-3


class Scenes(Batched):
    """``B`` links, each between two panels of rotatable antennas.

    The device and dtype are those of the scatterers' positions or the paths' gains. Gradients
    reach every tensor given.

    Args:
        tx: The transmit panel, with ``N`` antennas.
        rx: The receive panel, with ``M`` antennas.
        paths: The propagation between them, for each of the ``B`` scenes or one for all.
        wavelength: One for all scenes, or ``[B]`` [m].
        power: Total transmit power, one or ``[B]`` [W].
        noise: Noise power at each receive antenna, one or ``[B]`` [W].

    Attributes:
        layout: Which cell, station and user each scene is, as a scenario or :func:`realisations`
            made them. It follows the scenes when they are sliced, reversed or joined.

    Example:
        >>> from ratorch import facing, planar_array
        >>> elements = planar_array((2, 2), spacing=0.05)
        >>> tx = Panel(elements)
        >>> rx = Panel(elements, position=(0, 0, 30), rotation=facing((0, 0, -1)))
        >>> paths = Scatterers(positions=[[[5, 0, 10]], [[0, 8, 20]]], rcs=5)
        >>> Scenes(tx, rx, paths, wavelength=0.1, power=1e-2, noise=1e-11)  # doctest: +ELLIPSIS
        Scenes(2 scenes, 4 tx and 4 rx antennas, 1 scatterer, 3 GHz, power 10 dBm, ...)
    """

    SHAPES: ClassVar = {"wavelength": (), "power": (), "noise": (), "reverse_power": ()}
    # The task of the scenario that made these scenes, so that a solver can warn of an omitted
    # argument. It never changes a result.
    origin: Any = None
    layout: Layout = Layout()
    # The power with which the other end sends, where a scenario gives the two ends different ones.
    reverse_power: Tensor | None = None

    def __init__(
        self,
        tx: Panel,
        rx: Panel,
        paths: Scatterers | Paths,
        *,
        wavelength: Any,
        power: Any,
        noise: Any,
    ) -> None:
        if not (isinstance(tx, Panel) and isinstance(rx, Panel)):
            raise InputError("tx and rx must be Panels")
        if not isinstance(paths, Scatterers | Paths):
            raise InputError("paths must be Scatterers or Paths")
        if bool(tx.polarisation) != bool(rx.polarisation):
            raise InputError("polarisation: give it for both panels, or for neither")
        self.tx, self.rx, self.paths = tx, rx, paths
        self.wavelength = self._parse_field("wavelength", wavelength)
        self.power = self._parse_field("power", power)
        self.noise = self._parse_field("noise", noise)
        for name, value in (("wavelength", self.wavelength), ("noise", self.noise)):
            require((value > 0) & value.isfinite(), f"{name} must be positive and finite")
        require((self.power >= 0) & self.power.isfinite(), "power must be finite and not negative")
        if len(self) == 1:
            # One set of paths serves every pose or power of a batch.
            sizes = [len(value) for _, value, batched in self.tensors() if batched]
            self.paths = paths.map(lambda tensor: tensor.expand(max(sizes), *tensor.shape[1:]))
        for name, value, batched in self.tensors():
            if batched and len(value) != len(self):
                raise InputError(f"{name} is for {len(value)} scenes, but paths for {len(self)}")

        reference = paths.positions if isinstance(paths, Scatterers) else paths.gains
        self.dtype = torch.promote_types(reference.dtype.to_real(), torch.float32)
        vars(self).update(vars(self.map(lambda tensor: tensor.to(reference.device))))
        if isinstance(self.paths, Scatterers) and not reference.is_meta:
            self._require_clearance(self.paths)

    @property
    def device(self) -> torch.device:
        """The device of the tensors."""
        return self.paths.valid.device

    @property
    def panels(self) -> tuple[Panel, Panel]:
        """The pair ``(tx, rx)``."""
        return self.tx, self.rx

    @property
    def plain(self) -> bool:
        """Whether the paper's scalar model applies: symmetric patterns, and no polarisation."""
        return self.tx.element.plain and self.rx.element.plain

    def __len__(self) -> int:
        return self.paths.valid.shape[0]

    def __iter__(self) -> Iterator["Scenes"]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> "Scenes":
        """Select scenes by a slice, indices or a mask. One index gives a batch of one."""
        if not isinstance(index, slice):
            index = torch.arange(len(self), device=self.device)[index].reshape(-1)
        selected = self.map(lambda tensor: tensor[index], batched_only=True)
        selected.layout = self.layout.select(index, len(self))
        return selected

    @staticmethod
    def cat(parts: Iterable["Scenes"]) -> "Scenes":
        """Join several batches, and pad their paths to the largest number.

        Poses, powers and the like may differ. The panels' sizes, patterns and caps may not.

        Example:
            >>> import ratorch
            >>> paper = ratorch.Scenario.load("paper")
            >>> richer = paper.with_values({"scatterers.count": 9})
            >>> Scenes.cat([paper.sample(2), richer.sample(1)]).paths
            Scatterers(3 scenes, 6 to 9 scatterers, direct ray)
        """
        batches = list(parts)
        if not batches or not all(isinstance(batch, Scenes) for batch in batches):
            raise InputError("parts must be a list of one or more Scenes")
        counts = [len(batch) for batch in batches]
        # Scenes of different scenarios may be joined, so what they remember need not agree.
        remembered = {
            "origin": next((batch.origin for batch in batches if batch.origin is not None), None),
            "layout": Layout.cat([batch.layout for batch in batches], counts),
        }
        batches = [batch._with(**remembered) for batch in batches]
        if any(batch.reverse_power is not None for batch in batches):
            batches = [batch._with(reverse_power=batch.reversed().power) for batch in batches]
        return concatenate(batches, counts)

    def to(self, *args: Any, **kwargs: Any) -> "Scenes":
        """Return the scenes on another device or in another dtype, given as for ``Tensor.to``.

        The dtype is that of channels and solutions. The geometry itself is never rounded:
        in float32, a position 300 m away is off by a degree of carrier phase at 28 GHz.
        """
        target = torch.empty(0, dtype=self.dtype, device=self.device).to(*args, **kwargs)
        if target.dtype not in (torch.float32, torch.float64):
            raise InputError(f"dtype must be torch.float32 or torch.float64, not {target.dtype}")
        moved = self.map(lambda tensor: tensor.to(target.device))
        moved.dtype = target.dtype
        return moved

    def replace(self, **changes: Any) -> "Scenes":
        """Return a checked copy with new values for the constructor's arguments or ``layout``."""
        arguments = vars(self) | changes
        dtype = arguments.pop("dtype")
        kept = {
            n: arguments.pop(n) for n in ("origin", "layout", "reverse_power") if n in arguments
        }
        if "power" in changes:
            kept.pop("reverse_power", None)
        expect("layout", kept.get("layout"), Layout, "task.layout", optional=True)
        changed = Scenes(**arguments).to(dtype)
        if len(changed) != len(self):
            kept = {"origin": self.origin}
        return changed._with(**kept)

    def reversed(self) -> "Scenes":
        """Exchange the two ends, which transposes ``H``. The power and the noise stay the same.

        Only where a scenario's stations have powers of their own, its users send with theirs.

        Example:
            >>> import ratorch
            >>> downlink = ratorch.Scenario.load("paper").with_values({"rx.shape": [1, 2]})
            >>> uplink = downlink.sample(1).reversed()
            >>> uplink.tx.count, uplink.rx.count
            (2, 16)
        """
        other = self._with(tx=self.rx, rx=self.tx, paths=self.paths.reversed())
        other.layout = self.layout.reversed()
        if self.reverse_power is not None:
            other.power, other.reverse_power = self.reverse_power, self.power
        return other

    def link(self) -> Link:
        """Build the factored channel that the solvers work on, in float64."""
        return self.paths.link(self.tx, self.rx, self.wavelength.double().reshape(-1, 1, 1))

    def waves(self) -> Waves:
        """List the terms that the channel is the sum of."""
        return self.paths.waves(self.tx, self.rx, self.wavelength.double().reshape(-1, 1))

    def scalar_view(self) -> "Scenes":
        """Approximate the scenes in the paper's scalar model, for code that handles no other.

        A directional pattern becomes the cosine pattern with a similar main lobe. A path's matrix
        becomes its root-mean-square gain over the two transmit polarisations.
        """
        view = copy.copy(self)
        view.tx, view.rx = _scalar_panel(self.tx), _scalar_panel(self.rx)
        if self.tx.polarisation and isinstance(self.paths, Paths) and self.paths.gains.ndim == 4:
            view.paths = copy.copy(self.paths)
            magnitudes = torch.linalg.matrix_norm(self.paths.gains) / 2**0.5
            view.paths.gains = magnitudes.to(self.paths.gains.dtype)
        return view

    def snr_link(self) -> Link:
        """Build the :meth:`link`, scaled so that the transmit power and the noise power are one."""
        return self.link().scaled(self.snr().sqrt())

    def snr(self) -> Tensor:
        """Return the transmit power over the noise power, one or ``[B]``, in float64."""
        return self.power.double() / self.noise.double()

    def __repr__(self) -> str:
        parts = [
            format_count(len(self), "scene"),
            f"{self.tx.count} tx and {self.rx.count} rx antennas",
            describe_path_count(self.paths),
        ]
        if self.tx.polarisation:
            parts.append("polarised")
        if len(self) and not self.wavelength.is_meta:
            parts += [
                f"{_format_range(SPEED_OF_LIGHT / self.wavelength / 1e9)} GHz",
                f"power {_format_range(10 * self.power.log10() + 30)} dBm",
                f"noise {_format_range(10 * self.noise.log10() + 30)} dBm",
            ]
        parts += [str(self.dtype).removeprefix("torch."), str(self.device)]
        return f"Scenes({', '.join(parts)})"

    def _with(self, **attributes: Any) -> "Scenes":
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    @torch.no_grad()
    def _require_clearance(self, paths: Scatterers) -> None:
        """Refuse a scatterer or an antenna on top of an antenna, where the gain is infinite."""
        min_distance = _MIN_DISTANCE * self.wavelength.expand(len(self))
        for name, panel in (("transmit", self.tx), ("receive", self.rx)):
            collision = _find_collision(panel, paths.positions.double(), paths.valid, min_distance)
            if collision is not None:
                scene, scatterer = collision
                raise InputError(
                    f"scatterer {scatterer} of scene {scene} is on top of a {name} antenna"
                )
        if not paths.direct:
            return
        # Panels that all scenes share are checked only once.
        panel_tensors = [*self.tx.tensors(), *self.rx.tensors()]
        if not any(is_batched for _, _, is_batched in panel_tensors):
            min_distance = min_distance[:1]
        antennas = self.rx.positions().expand(len(min_distance), -1, -1)
        collision = _find_collision(self.tx, antennas, paths.valid.new_ones(()), min_distance)
        if collision is not None:
            scene, antenna = collision
            raise InputError(
                f"receive antenna {antenna} of scene {scene} is on top of a transmit antenna: "
                "give the panels different positions"
            )


def collate(samples: Sequence[Any]) -> Any:
    """Join samples into a batch, as the ``collate_fn`` of a ``DataLoader``.

    A sample is a :class:`Scenes`, or a tuple or a dict that holds some among other values.

    Example:
        >>> import ratorch
        >>> scenes = ratorch.Scenario.load("paper").sample(5)
        >>> [len(batch) for batch in torch.utils.data.DataLoader(scenes, 3, collate_fn=collate)]
        [3, 2]
    """
    # Torch documents this way to extend its collation, but keeps it in a private module. It is
    # imported here so that a change to that module cannot break anything else.
    from torch.utils.data._utils.collate import collate as collate_by_type
    from torch.utils.data._utils.collate import default_collate_fn_map

    rules = default_collate_fn_map | {Scenes: lambda parts, **_: Scenes.cat(parts)}
    return collate_by_type(samples, collate_fn_map=rules)


def expect_scenes(value: object) -> None:
    """Refuse an argument that is not a :class:`Scenes`, such as the scenario that makes them."""
    expect("scenes", value, Scenes, "Scenario.sample or Scenario.read")


def has_direct_ray(scenes: Scenes) -> bool:
    """Return whether the channel has the separate line-of-sight term of equation (8)."""
    return isinstance(scenes.paths, Scatterers) and scenes.paths.direct


def has_path(scenes: Scenes) -> Tensor:
    """Return ``[B]`` whether any path joins the panels. A ray tracer finds none for some links."""
    return scenes.waves().weights.ne(0).any(1) | has_direct_ray(scenes)


def _format_range(values: Tensor) -> str:
    """Return text such as ``"10"`` or ``"0 to 20"``, with two decimals at most."""
    lowest, highest = (f"{round(float(value), 2) + 0.0:g}" for value in values.detach().aminmax())
    return lowest if lowest == highest else f"{lowest} to {highest}"


def _scalar_panel(panel: Panel) -> Panel:
    """Return the panel without polarisation, and with a symmetric pattern."""
    if panel.element.plain:
        return panel
    scalar = copy.copy(panel)
    scalar.pattern = panel.element.equivalent_cosine()
    scalar.polarisation = None
    return scalar


def _find_collision(
    panel: Panel, points: Tensor, valid: Tensor, min_distance: Tensor
) -> list[int] | None:
    """Return ``[scene, index]`` of the first of ``points`` ``[B, P, 3]`` too near to an antenna."""
    # Only the points inside a sphere around the panel are compared with every antenna.
    radius = panel.elements.norm(dim=-1).amax(-1) * 1.001 + min_distance
    inside = valid & ((points - panel.position[..., None, :]).norm(dim=-1) <= radius[:, None])
    antennas = panel.positions().expand(len(points), -1, -1)
    for candidates in inside.nonzero().split(1024):
        scene, index = candidates.unbind(1)
        distance = (antennas[scene] - points[scene, index][:, None]).norm(dim=-1).amin(-1)
        collisions = candidates[distance < min_distance[scene]]
        if len(collisions):
            return collisions[0].tolist()
    return None
