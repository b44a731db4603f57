"""A numerical check of a structure's derivatives."""

from typing import Any

import numpy as np

from sktensor_fusion._typing import Array, Seed, Shape
from sktensor_fusion._validation import check_random_state
from sktensor_fusion.constraints._structure import Structure
from sktensor_fusion.kernels._products import real_inner


def check_structure(structure: Structure, shape: Shape, *, dtype: Any = float, random_state: Seed = 0) -> None:
    """Verify a structure's Jacobian product against finite differences, and its adjoint against that.

    Parameters
    ----------
    structure : Structure
    shape : tuple of int
        The shape of the factor. The check is made near the structure's `guess` for a random one.
    dtype : float or complex, default=float
    random_state : int, RandomState or Generator, default=0

    Raises
    ------
    AssertionError
        Naming the method that is wrong.
    """
    if not isinstance(structure, Structure):
        raise ValueError(f"structure must be an instance of Structure; got {structure!r}.")
    rng, bound = check_random_state(random_state), structure._bind(tuple(shape))[0]

    def normal(size: Shape) -> Array:
        return rng.standard_normal(size) + (1j * rng.standard_normal(size) if np.dtype(dtype).kind == "c" else 0)

    def returned(method: str, expected: Shape, *arguments: Any) -> Array:
        result = np.asarray(getattr(bound, method)(*arguments))
        if result.shape != expected or not np.isfinite(result).all():
            raise AssertionError(
                f"{structure!r}.{method} must return finite values of shape {expected}; got {result!r}."
            )
        return result

    inner_shape = tuple(bound.variable_shape(bound.shape_))
    z = returned("guess", inner_shape, 1 + 0.3 * normal(bound.shape_), rng) * (1 + 0.01 * normal(inner_shape))
    dz, dx = normal(inner_shape), normal(bound.shape_)
    product = returned("jacobian_product", bound.shape_, z, dz)
    errors = []
    for step in (1e-4, 1e-6, 1e-8):  # No one step suits both gentle and steep maps.
        ahead, behind = (returned("expand", bound.shape_, z + sign * step * dz) for sign in (1, -1))
        slope = (ahead - behind) / (2 * step)
        errors.append(np.linalg.norm(slope - product) / max(float(np.linalg.norm(slope)), 1e-300))
    if min(errors) > 1e-5:
        raise AssertionError(f"{structure!r}.jacobian_product differs from finite differences by {min(errors):.1e}.")
    left, right = real_inner(returned("adjoint", inner_shape, z, dx), dz), real_inner(dx, product)
    if abs(left - right) > 1e-9 * np.linalg.norm(dx) * np.linalg.norm(product):
        raise AssertionError(
            f"{structure!r}.adjoint is not the adjoint of jacobian_product: {left:g} against {right:g}."
        )
