"""Batched linear algebra on small complex matrices.

Nothing here raises an error. So the host never waits for a GPU, and a matrix that is not positive
definite gives NaN for itself alone.
"""

import math

import torch
from torch import Tensor

# This fraction of a Gram matrix's trace outweighs the rounding errors in its eigenvalues.
GRAM_SHIFT = 1e-14


def squared_magnitude(values: Tensor) -> Tensor:
    """Compute ``|values|^2`` for complex ``values``, without the square root that ``abs`` takes."""
    real, imaginary = torch.view_as_real(values.resolve_conj()).unbind(-1)
    return torch.addcmul(real * real, imaginary, imaginary)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Compute the inner products ``[..., 1]`` of real vectors along the last axis."""
    return (a[..., None, :] @ b[..., None])[..., 0]


def conjugate(values: Tensor) -> Tensor:
    """Conjugate ``values`` for a matrix product. Only the CPU needs a copy to be fast."""
    return values.conj().resolve_conj() if values.is_cpu else values.conj()


def adjoint(matrices: Tensor) -> Tensor:
    """Return the conjugate transposes, laid out so that a product is fast on the CPU too."""
    return matrices.mH.contiguous().resolve_conj() if matrices.is_cpu else matrices.mH


def real_diagonal(matrices: Tensor) -> Tensor:
    """View the real part of the diagonal, which is all of it for a Hermitian matrix."""
    return matrices.diagonal(dim1=-2, dim2=-1).real


def plus_identity(matrices: Tensor) -> Tensor:
    """Compute ``I + matrices``."""
    return matrices + torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def cholesky_upper(matrices: Tensor, checked: bool = True) -> Tensor:
    """Compute the upper triangular Cholesky factor ``U``, with ``U^H U = matrices``.

    Args:
        checked: Whether a failure gives NaN. That takes kernels on a GPU, which a step of the
            search can save if its result is evaluated afterwards.
    """
    factor, failed_pivot = torch.linalg.cholesky_ex(matrices, upper=True)
    # A failed factorisation leaves finite numbers behind. Only the CPU can ask without waiting.
    if not checked or (failed_pivot.is_cpu and not failed_pivot.any()):
        return factor
    return factor.masked_fill(failed_pivot[..., None, None] != 0, math.nan)


def whiten(rows: Tensor, factor: Tensor) -> Tensor:
    """Compute ``rows U^-1`` for an upper triangular ``factor`` ``U``."""
    return torch.linalg.solve_triangular(factor, rows, upper=True, left=False)


def whiten_as_real(rows: Tensor, factor: Tensor) -> Tensor:
    """Compute :func:`whiten` as real numbers ``[..., 2 S]``, real and imaginary parts in turn."""
    # LAPACK stores columns, so the solution of the transposed system needs no copy for this view.
    whitened = torch.linalg.solve_triangular(factor.mT, rows.mT, upper=False).mT
    return torch.view_as_real(whitened).flatten(-2)


def diagonal_blocks(matrix: Tensor, users: int) -> Tensor:
    """View the diagonal blocks ``[..., K, M, M]`` of ``matrix`` ``[..., K M, K M]``."""
    blocks = matrix.unflatten(-1, (users, -1)).unflatten(-3, (users, -1))
    return blocks.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def block_matmul(blocks: Tensor, rows: Tensor) -> Tensor:
    """Multiply the block-diagonal matrix of ``blocks`` ``[..., K, S, M]`` by ``[..., K M, X]``."""
    if blocks.shape[-2:] == (1, 1):
        return blocks[..., 0] * rows
    return (blocks @ rows.unflatten(-2, (blocks.shape[-3], -1))).flatten(-3, -2)


def inverse_factor(matrices: Tensor) -> Tensor:
    """Compute the upper triangular ``R`` with ``R R^H = matrices^-1``, if positive definite."""
    if matrices.shape[-1] == 1:
        return matrices.real.rsqrt().to(matrices.dtype)
    return whiten(plus_identity(torch.zeros_like(matrices)), cholesky_upper(matrices))


def orthonormalise(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormalise ``columns`` ``[..., A, S]`` by the Cholesky QR algorithm.

    A column that depends on the earlier ones comes out short, rather than as magnified rounding
    error. ``torch.linalg.qr`` is not used, because on CUDA it loops over the batch.

    Returns:
        ``Q`` ``[..., A, S]`` and the diagonal ``[..., S]`` of ``R``, where ``columns = Q R``.
    """
    gram = adjoint(columns) @ columns
    diagonal = real_diagonal(gram)
    diagonal.add_(diagonal.sum(-1, keepdim=True).clamp_min(1e-286), alpha=GRAM_SHIFT)
    factor = cholesky_upper(gram, checked=False)  # The shift makes it positive definite.
    return whiten(columns, factor), real_diagonal(factor)


def log_det_plus_identity(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Compute ``log det(I + gram)`` ``[...]``, with full relative precision at any low SNR.

    Returns:
        That value, and the upper Cholesky factor of ``I + gram``.
    """
    if gram.shape[-1] == 1:
        return gram.real[..., 0, 0].log1p(), (1 + gram).sqrt()
    factor = cholesky_upper(plus_identity(gram))
    return log_pivots(gram, factor).sum(-1), factor


def log_pivots(gram: Tensor, factor: Tensor) -> Tensor:
    """Compute what each row adds to ``log det(I + gram)`` after the rows before it, ``[..., S]``.

    These are the logarithms of the squared diagonal of the Cholesky ``factor``. They are computed
    without adding the one, which would round a low SNR away.
    """
    off_diagonal = torch.view_as_real(factor.mT.tril(-1)).flatten(-2)
    return (real_diagonal(gram) - inner(off_diagonal, off_diagonal)[..., 0]).log1p()


def mutual_information(received: Tensor) -> tuple[Tensor, Tensor]:
    """Compute ``log det(I + Y^H Y)`` [nat/s/Hz] for ``Y = H F`` ``[..., M, S]``.

    Returns:
        That value, and the upper Cholesky factor of ``I + Y^H Y``.
    """
    return log_det_plus_identity(adjoint(received) @ received)
