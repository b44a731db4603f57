"""Refining LAPACK's eigenvalues, after section IV-A of Sorber, Van Barel and De Lathauwer (2015).

An eigenvalue decomposition ``A = V diag(w) V⁻¹`` is a CP model whose second factor is a function of its first.
The colleague matrix has the zeros of a Chebyshev polynomial as its eigenvalues, so the errors are known. The exact
values come from mpmath.
"""

import matplotlib.pyplot as plt
import mpmath
import numpy as np

from sktensor_fusion.constraints import InverseTranspose
from sktensor_fusion.fusion import CP, SDF, Factor, Model, Variable

n = 200
A = (np.eye(n, k=1) + np.eye(n, k=-1)) / 2
A[1, 0] = 1
values, vectors = np.linalg.eig(A)

V, w = Variable("V", init=vectors.real), Variable("w", init=values.real)
model = Model(A=CP(V, Factor(V, InverseTranspose()), weights=w))
sdf = SDF(model=model, tol=0, max_iter=10).fit(A)

with mpmath.workdps(40):
    exact = np.sort([float(mpmath.cospi(mpmath.mpf(2 * i + 1) / (2 * n))) for i in range(n)])
before, after = (np.abs(np.sort(found) / exact - 1) for found in (values.real, sdf.variables_["w"]))
share = np.mean((10 * after <= before) & (before > 0))
print(model)
print(f"Median relative error: {np.median(before):.1e} from LAPACK, {np.median(after):.1e} refined")
print(f"At least 10 times more accurate: {share:.0%} of the eigenvalues (the paper: about 60%)")

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for errors, label in ((before, "LAPACK"), (after, "refined")):
    ax.semilogy(exact, np.maximum(errors, 1e-17), ".", label=label)
ax.set(xlabel="Eigenvalue", ylabel="Relative error (exact at 1e-17)")
ax.legend()
figure.savefig("eigenvalues.png", dpi=150)
