"""Checks where a file's pattern peaks, and turns the pattern so that its boresight faces ahead.

In a file, the zenith angle theta counts from +z, and the azimuth phi from +x towards +y. A
``TablePattern`` has the same angles, with the antenna looking along +x and its up along +z.
"""

import numpy as np

from ratorch.io.decoding.arrays import Array
from ratorch.io.decoding.deferred_warnings import defer_warning

_X, _Y, _Z = np.eye(3)
FRAMES = {
    "+x": (_X, _Y, _Z),
    "-x": (-_X, -_Y, _Z),
    "+y": (_Y, -_X, _Z),
    "-y": (-_Y, _X, _Z),
    "+z": (_Z, _Y, -_X),
    "-z": (-_Z, _Y, _X),
}
"""For each boresight, the antenna's ahead, left and up in the file's frame."""

# The gain along an axis is the best within this angle, which allows for an electrical downtilt.
_CONE_DEG = 20.0
# How far that gain may be below the peak, if the peak is nearer to another axis [dB].
_MAX_LOSS_WRONG_AXIS = 0.5
# The same if no axis is nearer. The beams of a real twin-beam antenna are within this [dB].
_MAX_LOSS_SQUINT = 6.0


def check_peak(gains: Array, boresight: str) -> None:
    """Warn if ``gains`` ``[Z, A]`` peak away from the ``boresight``, and name the nearest axis.

    Fixed antennas would then face the wrong way, and rotation would seem to gain too much.
    """
    theta, phi = _grid_angles(gains.shape)
    directions = _unit_vectors(theta, phi)
    cosines = {axis: directions @ ahead for axis, (ahead, _, _) in FRAMES.items()}
    in_cone = cosines[boresight] >= np.cos(np.radians(_CONE_DEG))
    loss = gains.max() - gains[in_cone].max()
    # A pattern may have a ring or a plateau of peaks, so the one nearest to each axis counts.
    at_peak = gains >= gains.max() - 1e-6
    nearness = {axis: cosine[at_peak].max().round(9) for axis, cosine in cosines.items()}
    nearest = max([boresight, *FRAMES], key=lambda axis: nearness[axis])
    if loss <= (_MAX_LOSS_SQUINT if nearest == boresight else _MAX_LOSS_WRONG_AXIS):
        return
    peak = np.where(at_peak, cosines[nearest], -2).argmax()
    below = gains.max() - gains.flat[cosines[boresight].argmax()]
    advice = "no other axis is nearer to it, so check the file"
    if nearest != boresight:
        advice = (
            f'if the antenna looks along {nearest}, state boresight="{nearest}" in load_pattern, '
            f"or pattern_boresight: {nearest} in the scenario's panel"
        )
    defer_warning(
        f"its peak is at theta {theta.flat[peak]:g} and phi {phi.flat[peak]:g} degrees, and the "
        f"gain along the boresight {boresight} is {below:.1f} dB lower: {advice}"
    )


def turn_to_boresight(gains: Array, boresight: str) -> Array:
    """Resample ``gains`` ``[Z, A]`` [dBi] so that the file's axis ``boresight`` becomes +x."""
    if boresight == "+x":
        return gains
    from scipy.ndimage import map_coordinates

    rows, columns = gains.shape
    # The turn mixes the two angles, so both get the finer of the two steps.
    count = max(2 * (rows - 1), columns)
    directions = _unit_vectors(*_grid_angles((count // 2 + 1, count)))
    x, y, z = np.moveaxis(directions @ np.array(FRAMES[boresight]), -1, 0)
    row = np.arctan2(np.hypot(x, y), z) / np.pi * (rows - 1)
    column = np.arctan2(y, x) / (2 * np.pi) * columns
    amplitudes = map_coordinates(10 ** (gains / 20), [row, column], order=1, mode="grid-wrap")
    return 20 * np.log10(amplitudes)


def _grid_angles(shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return theta and phi ``[Z, A]`` of a ``TablePattern``'s grid."""
    rows, columns = shape
    theta, phi = np.linspace(0, 180, rows), np.linspace(0, 360, columns, endpoint=False)
    theta, phi = np.meshgrid(theta, phi, indexing="ij")
    return theta, phi


def _unit_vectors(theta: Array, phi: Array) -> Array:
    theta, phi = np.radians(theta), np.radians(phi)
    return np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1)
