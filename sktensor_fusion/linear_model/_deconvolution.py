"""Blind deconvolution of constant-modulus signals (Boussé et al., 2017, section 5.3)."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sktensor_fusion._numbers import as_floating
from sktensor_fusion._typing import Array, Seed
from sktensor_fusion._validation import check_integer, check_number
from sktensor_fusion.linear_model._lscpd import LSCPD
from sktensor_fusion.tensors._checks import refuse_cells


def deconvolve_constant_modulus(
    signal: Any, n_taps: int, *, modulus: float = 1.0, solver: str = "nls", n_init: int = 1, random_state: Seed = None
) -> tuple[Array, Array]:
    """Find the filter that turns a signal back into one of constant modulus, such as BPSK or 4-QAM symbols.

    The model is ``Σₗ taps[l] · signal[k − l] = source[k]``. That ``|source[k]|`` is constant is a linear system in
    ``taps ∘ conj(taps)``, which `LSCPD` solves.

    Parameters
    ----------
    signal : real or complex array of shape (n_steps,)
        It should be several times as long as ``n_taps ** 2``.
    n_taps : int
        The length of the filter. With more taps than needed, the source's delay is not determined.
    modulus : float, default=1.0
    solver : {"nls", "lbfgs", "algebraic", "naive"}, default="nls"
    n_init : int, default=1
    random_state : int, RandomState or Generator, optional
        These three are as in `LSCPD`.

    Returns
    -------
    taps : array of shape (n_taps,)
        Their common sign or phase cannot be known, so the largest is made positive.
    source : array of shape (n_steps − n_taps + 1,)
        The filtered signal, from step ``n_taps − 1`` on.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.signal import lfilter
    >>> bits = np.random.default_rng(0).choice([-1.0, 1.0], 100)
    >>> taps, source = deconvolve_constant_modulus(lfilter([1], [1, 0.5, 0.2], bits), 3, random_state=0)
    >>> taps.round(6), np.allclose(source, bits[2:])
    (array([1. , 0.5, 0.2]), True)
    """
    check_integer("n_taps", n_taps)
    check_number("modulus", modulus)
    signal = as_floating("signal", signal)
    if signal.ndim != 1 or len(signal) < n_taps:
        raise ValueError(f"signal must be a vector of at least n_taps={n_taps} steps; got shape {signal.shape}.")
    refuse_cells(~np.isfinite(signal), "signal is NaN or infinite", "Pass a stretch without gaps.")
    peak = np.abs(signal).max() or 1
    delayed = sliding_window_view(signal / peak, n_taps)[:, ::-1]
    system = LSCPD(
        1,
        fit_intercept=False,
        symmetry=((0, 1),),
        conjugate=(1,),
        solver=solver,
        n_init=n_init,
        random_state=random_state,
    )
    system.fit(delayed[:, :, None] * delayed[:, None].conj(), np.ones(len(delayed)))
    taps = system.factors_[0][:, 0] * np.sqrt(np.abs(system.weights_[0])) * modulus
    return taps / peak, delayed @ taps
