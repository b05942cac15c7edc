"""Matrices on some of a register's qubits."""

from collections.abc import Sequence

import numpy as np


def apply(matrix: np.ndarray, axes: Sequence[int], array: np.ndarray, levels: int) -> np.ndarray:
    """`matrix` on some of the `levels`-valued digits of the array's first index."""
    first = axes[0]
    if len(matrix) == len(array) and list(axes) == sorted(axes):
        return matrix @ array
    if len(axes) == 1:
        product = matrix @ array.reshape(levels**first, levels, -1)
        return product.reshape(-1, *array.shape[1:])
    digits = round(np.log(len(array)) / np.log(levels))
    tensor = np.moveaxis(array.reshape((levels,) * digits + (-1,)), axes, range(len(axes)))
    product = (matrix @ tensor.reshape(len(matrix), -1)).reshape(tensor.shape)
    return np.moveaxis(product, range(len(axes)), axes).reshape(array.shape)


def batched_kron(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """[..., m, m] and [..., n, n] to [..., mn, mn]."""
    product = a[..., :, None, :, None] * b[..., None, :, None, :]
    size = a.shape[-1] * b.shape[-1]
    return product.reshape(*product.shape[:-4], size, size)
