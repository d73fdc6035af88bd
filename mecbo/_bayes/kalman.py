"""The steps of a Kalman filter over drifting parameters, and the likelihoods that are fed through it.

Symbols: p parameters with mean m (p,) and covariance P (p, p); one observation y = h·θ + noise, with Jacobian h (p,),
residual r = y − h·m and noise variance R. The steps work in place and allocate nothing, so an array may be
larger than p.

Sources: Särkkä, "Bayesian Filtering and Smoothing" (2013), chapters 4 and 5.
"""

import math

from mecbo._bayes.compiled import kernel
from mecbo.typing import Floats


@kernel
def predict(mean: Floats, covariance: Floats, prior_mean: Floats, prior_variance: Floats, kept: Floats) -> None:
    """Let time pass for independent Ornstein–Uhlenbeck processes, whose stationary law is the prior N(μ, σ²).

    With a = `kept` = exp(−Δt/τ):  m ← μ + a(m − μ),  P ← a P a + (1 − a²)σ².
    """
    for i in range(len(mean)):
        mean[i] = prior_mean[i] + kept[i] * (mean[i] - prior_mean[i])
        for j in range(len(mean)):
            covariance[i, j] *= kept[i] * kept[j]
        covariance[i, i] += (1 - kept[i] ** 2) * prior_variance[i]


@kernel
def condition(mean: Floats, covariance: Floats, jacobian: Floats, residual: float, noise: float, gain: Floats) -> None:
    """Learn from one observation, and leave K in `gain`.

    S = hᵀPh + R,  K = Ph/S,  m ← m + Kr,  P ← P − KSKᵀ.
    """
    variance = 0.0
    for i in range(len(mean)):
        across = 0.0
        for j in range(len(mean)):
            across += covariance[i, j] * jacobian[j]
        gain[i] = across
        variance += across * jacobian[i]
    total = max(variance, 0.0) + noise
    for i in range(len(mean)):
        gain[i] /= total
    correct(mean, covariance, gain, total, residual)


@kernel
def correct(mean: Floats, covariance: Floats, gain: Floats, total: float, residual: float) -> None:
    """m ← m + Kr and P ← P − KSKᵀ, given the gain K and S = `total`."""
    for i in range(len(mean)):
        mean[i] += gain[i] * residual
        own = gain[i]
        for j in range(len(mean)):
            covariance[i, j] -= own * gain[j] * total


@kernel
def deviate(covariance: Floats, normals: Floats) -> None:
    """Turn standard normals ε into Lε, a draw from N(0, P), and P's lower triangle into L, where P = LLᵀ (Cholesky).

    A direction that rounding has left no variance gets none.
    """
    for j in range(len(normals)):
        variance, scale = covariance[j, j], 0.0
        for i in range(len(normals) - j):
            rest = covariance[j + i, j] - _inner(covariance, j + i, j)
            if i == 0 and rest > 1e-10 * abs(variance):
                scale = 1 / math.sqrt(rest)
            covariance[j + i, j] = rest * scale
    for i in range(len(normals) - 1, -1, -1):
        total = 0.0
        for j in range(i + 1):
            total += covariance[i, j] * normals[j]
        normals[i] = total


@kernel
def _inner(root: Floats, i: int, j: int) -> float:
    """Of two rows, over the first j columns. Four partial sums keep each addition from waiting for the last."""
    a = b = c = d = 0.0
    for quad in range(j // 4):
        a += root[i, 4 * quad] * root[j, 4 * quad]
        b += root[i, 4 * quad + 1] * root[j, 4 * quad + 1]
        c += root[i, 4 * quad + 2] * root[j, 4 * quad + 2]
        d += root[i, 4 * quad + 3] * root[j, 4 * quad + 3]
    for k in range(j - j % 4, j):
        a += root[i, k] * root[j, k]
    return (a + b) + (c + d)


@kernel
def student_t_noise(residual: float, variance: float, noise: float, freedom: float) -> float:
    """The Gaussian noise variance that stands in for Student-t noise of scale² R with ν degrees of freedom.

    `variance` is hᵀPh. Variational Bayes repeats R' = (νR + E[(y − h·θ)²]) / (ν + 1) under the posterior that R' gives
    (Piché, Särkkä and Hartikainen, 2012).
    """
    effective = noise
    for _ in range(4):
        left = effective / (variance + effective)
        effective = (freedom * noise + (left * residual) ** 2 + left * variance) / (freedom + 1)
    return effective


@kernel
def student_t_log_density(residual: float, variance: float, freedom: float) -> float:
    """log p(r) for a Student-t of scale² `variance`, but for a constant that depends on ν alone."""
    return -0.5 * (math.log(variance) + (freedom + 1) * math.log1p(residual**2 / (freedom * variance)))


@kernel
def truncation(margin: float, variance: float, noise: float) -> tuple[float, float]:
    """The residual and noise variance with which `condition` learns only that y exceeds a threshold.

    `margin` is h·m less the threshold. With S = hᵀPh + R, z = margin/√S, v = φ(z)/Φ(z) and w = v(v + z), the moments of
    the truncated normal are matched by r = v√S/w and R' = S/w − hᵀPh (Rasmussen and Williams, 2006, section 3.6).
    It serves probit regression and censored observations alike.
    """
    total = variance + noise
    z = min(max(margin / math.sqrt(total), -8.0), 6.0)
    v = math.exp(-0.5 * z * z) / math.sqrt(2 * math.pi) / normal_cdf(z)
    w = v * (v + z)
    return v * math.sqrt(total) / w, total / w - variance


@kernel
def normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z / math.sqrt(2))


@kernel
def dot(first: Floats, second: Floats) -> float:
    """Over the length of `first`. For a few dozen numbers a call to BLAS would take longer."""
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@kernel
def quadratic(covariance: Floats, jacobian: Floats) -> float:
    """hᵀPh, which rounding must not make negative."""
    total = 0.0
    for i in range(len(jacobian)):
        for j in range(len(jacobian)):
            total += jacobian[i] * covariance[i, j] * jacobian[j]
    return max(total, 0.0)
