"""Related plants whose models share a basis: model i is offset + Phi theta_i.

`pretrain` and `SharedBasis` both minimise the plants' summed, weighted prediction errors over Phi and every theta_i.
That loss is quadratic in each of the two, with the curvatures below. They take NumPy or JAX arrays. `information` is,
for each plant, the curvature of its loss in a row of its model, or in its whole vectorised model.
"""

from typing import Any


def weight_curvature(Phi: Any, information: Any) -> Any:
    """The loss's curvature in each plant's weights, as (plants, dim, dim).

    Phi is (dim, rows, size), and `information` is (plants, size, size).
    """
    return (Phi[None] @ information[:, None]).reshape(len(information), len(Phi), -1) @ Phi.reshape(len(Phi), -1).T


def basis_curvature(moments: Any, information: Any) -> Any:
    """The sum over the plants of kron(theta theta', information), from `moments` of shape (plants, dim, dim)."""
    (plants, dim, _), size = moments.shape, information.shape[-1]
    blocks = moments.reshape(plants, -1).T @ information.reshape(plants, -1)
    return blocks.reshape(dim, dim, size, size).swapaxes(1, 2).reshape(dim * size, -1)
