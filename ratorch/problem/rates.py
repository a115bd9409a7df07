"""The rates of several users under given precoders."""

import math

import torch
from torch import Tensor, nn

from ratorch.errors import InputError, unknown_name, whole_number
from ratorch.problem.linalg import adjoint, block_matmul
from ratorch.problem.receivers import DownlinkReceivers, UplinkReceiver

DIRECTIONS = ("downlink", "uplink")


class Rates(nn.Module):
    """Computes each user's rate ``log2 det(I + C_k^-1 H_k F_k F_k^H H_k^H)`` [bit/s/Hz].

    ``C_k`` is the covariance of the noise and of the other users' signals at the receiver of user
    ``k``'s streams. That receiver is the linear MMSE one: it is taken to know its effective channel
    ``H_k F_k`` and ``C_k`` exactly. So on an uplink, the combiner always adapts to ``h``.

    Channels are at unit power and noise: multiply those of :class:`Channel` by
    ``sqrt(power / noise)``, and divide a solution's precoders by ``sqrt(power)``. No power limit is
    applied. The result is differentiable in both arguments, also where either is zero. It is
    computed in double precision, and returned in that of the arguments.

    Args:
        direction: ``"downlink"`` or ``"uplink"``.
        stations: The number ``J`` of base stations. They transmit coherently, or receive jointly.
        successive: Use dirty-paper coding on the downlink, where only the users after a user then
            interfere with it. On the uplink, use successive interference cancellation, where only
            those before it do.

    Example:
        >>> h = torch.tensor([[[3.0, 0.0]], [[2.0, 1.0]]])
        >>> precoder = torch.tensor([[[1.0], [0.0]], [[0.0], [5.0]]])
        >>> 2 ** Rates("downlink")(h, precoder) - 1  # The SINRs are 9 / 1 and 25 / (1 + 4).
        tensor([9.0000, 5.0000])
    """

    def __init__(
        self, direction: str = "downlink", *, stations: int = 1, successive: bool = False
    ) -> None:
        super().__init__()
        if not isinstance(direction, str) or direction not in DIRECTIONS:
            raise unknown_name("direction", direction, DIRECTIONS)
        if not isinstance(successive, bool):
            raise InputError(f"successive must be True or False, not {successive!r}")
        self.direction = direction
        self.stations = whole_number("stations", stations, least=1)
        self.successive = successive

    def extra_repr(self) -> str:
        return f"{self.direction!r}, stations={self.stations}, successive={self.successive}"

    def forward(self, h: Tensor, precoder: Tensor) -> Tensor:
        """Return the rates ``[..., K]``. The leading axes of the arguments broadcast.

        Args:
            h: ``[..., K, M, N]`` each user's channel, from ``N`` transmit to ``M`` receive ports.
                With several stations it is ``[..., J, K, M, N]``.
            precoder: ``[..., K, N, S]`` for any number ``S`` of streams. On the downlink of several
                stations it is ``[..., J, K, N, S]``, with zeros where a station does not serve a
                user. Their uplink takes that shape too, as a solution has it: the same for each
                station, and with no fewer axes than ``h``.
        """
        is_by_station = self._check_arguments(h, precoder)
        dtype = torch.promote_types(h.dtype, precoder.dtype).to_real()
        h, precoder = h.to(torch.complex128), precoder.to(torch.complex128)
        if self.direction == "downlink":
            if is_by_station:
                h, precoder = join_stations(h.mT).mT, join_stations(precoder)
            received = h.flatten(-3, -2) @ precoder.transpose(-3, -2).flatten(-2)
            nats = DownlinkReceivers(received, h.shape[-3], self.successive).rates
        else:
            if self.stations > 1:
                h = join_stations(h)
            if is_by_station:
                precoder = _same_for_all_stations(precoder)
            streams = block_matmul(precoder.mT, h.mT.flatten(-3, -2))
            receiver = UplinkReceiver(streams @ adjoint(streams), h.shape[-3])
            nats = receiver.successive_rates if self.successive else receiver.rates
        return (nats / math.log(2)).to(dtype)

    def _check_arguments(self, h: Tensor, precoder: Tensor) -> bool:
        """Refuse wrong types and shapes. Tell whether ``precoder`` has an axis for the stations."""
        for name, value in (("h", h), ("precoder", precoder)):
            if not (
                isinstance(value, Tensor) and (value.is_complex() or value.is_floating_point())
            ):
                found = value.dtype if isinstance(value, Tensor) else type(value).__name__
                raise InputError(f"{name} must be a complex or floating-point tensor, not {found}")
        if h.device != precoder.device:
            raise InputError(f"h is on {h.device}, but precoder is on {precoder.device}")
        stations = (self.stations,) if self.stations > 1 else ()
        axes = 3 + len(stations)
        if h.ndim < axes or h.shape[-axes:-3] != stations or 0 in h.shape[-3:]:
            wanted = _describe(*stations, "users", "receive ports", "transmit ports")
            raise InputError(f"h must have the shape {wanted}, not {[*h.shape]}")
        is_repeated = precoder.ndim >= h.ndim and precoder.shape[-4:-3] == stations
        if self.direction == "uplink" and not is_repeated:
            stations = ()
        expected = (*stations, h.shape[-3], h.shape[-1])
        if precoder.shape[-len(expected) - 1 : -1] != expected or precoder.shape[-1] == 0:
            raise InputError(
                f"precoder must have the shape {_describe(*expected, 'streams')} for h of the "
                f"shape {[*h.shape]}, not {[*precoder.shape]}"
            )
        leading = h.shape[:-axes], precoder.shape[: -len(expected) - 1]
        if any(a != b and 1 not in (a, b) for a, b in zip(*map(reversed, leading), strict=False)):
            raise InputError(
                f"the leading axes of h, {[*leading[0]]}, and of precoder, {[*leading[1]]}, must "
                "broadcast"
            )
        return bool(stations)


def join_stations(matrices: Tensor) -> Tensor:
    """Stack the stations' rows: ``[..., J, K, M, N]`` becomes ``[..., K, J M, N]``."""
    return matrices.transpose(-4, -3).flatten(-3, -2)


def _describe(*axes: int | str) -> str:
    return f"[..., {', '.join(map(str, axes))}]"


def _same_for_all_stations(precoder: Tensor) -> Tensor:
    """Drop the stations' axis. On a GPU, copies that differ give NaN, so the host need not wait."""
    differs = (precoder - precoder[..., :1, :, :, :]).abs().gt(0).any(-4)
    if differs.is_cpu and differs.any():
        raise InputError(
            f"precoder {[*precoder.shape]} differs between the stations, but a user sends one "
            "signal to all; if that axis is a batch, give h a leading axis of length one for it"
        )
    return precoder.mean(-4).masked_fill(differs, math.nan)
