"""The rays between the ports of one panel and what they see, in a kernel's scratch memory.

The torch twin is :class:`ratorch.model.link.Side`.
"""

from typing import Any, NamedTuple

from ratorch.backends.llvm.jit.algebra import Complex, Vector
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.values import WIDTH, Value


class PanelRays(NamedTuple):
    """The ``R`` rays of each of a panel's ``A`` ports: the direct rays, and then the ``L`` paths.

    A ray's direction is not stored, because :meth:`direction` computes it from a third of the
    memory. A plane wave has a unit vector as its target, zero origins and distances of one.

    Attributes:
        offsets: ``[A]`` the ports, from the panel's position, in the global frame [m].
        origins: ``[A]`` where the rays start, in the panel's frame [m].
        targets: ``[R]`` where the rays end, in the panel's frame [m].
        axes: ``[R]`` with polarisation, the component of the field that each ray carries.
        inverse_distances: ``[R, A]`` one over the length of each ray; zero in unused lanes.
        array_response: ``[L, A]`` the phase and the spreading loss of each path at each port.
        gains: ``[R, A]`` the pattern's amplitude along each ray, at the latest orientations.
        gain_slopes: ``[R, A]`` the derivative of each gain in the cosine to the boresight.
        path_response: ``[L, A]`` the array response times the gains.
    """

    offsets: Array
    origins: Array
    targets: Array
    axes: Array
    inverse_distances: Array
    array_response: Array
    gains: Array
    gain_slopes: Array
    path_response: Array

    @classmethod
    def allocate(cls, scenes: Value, ports: Value, direct_rays: Value, paths: Value) -> "PanelRays":
        """Reserve scratch memory for several scenes. Each array gets a first axis for them."""
        rays = direct_rays + paths
        return cls(
            offsets=scratch(scenes, ports, kind=Vector),
            origins=scratch(scenes, ports, kind=Vector),
            targets=scratch(scenes, rays, kind=Vector),
            axes=scratch(scenes, rays, kind=Vector),
            inverse_distances=scratch(scenes, rays, ports),
            array_response=scratch(scenes, paths, ports, kind=Complex),
            # The gains of the direct rays are also read transposed, a whole vector at a time.
            gains=scratch(scenes, rays + WIDTH, ports),
            gain_slopes=scratch(scenes, rays, ports),
            path_response=scratch(scenes, paths, ports, kind=Complex),
        )

    def of_scene(self, scene: Value) -> "PanelRays":
        """Return a view of one of the scenes that :meth:`allocate` made room for."""
        return PanelRays(*(array[scene] for array in self))

    def direction(self, ray: Any, port: Any) -> Vector:
        """Return the unit vector of a ray, in the panel's frame. Either index may be lanes."""
        return (self.targets[ray] - self.origins[port]) * self.inverse_distances[ray, port]
