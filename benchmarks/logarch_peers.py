"""Log-ARCH in plain NumPy and SciPy, one window and one model at a time.

Each function takes a window of ln r² and returns the forecast m, the smearing term s and rho.
"""

import numpy as np
from scipy import linalg, optimize

POWERS, CUTOFF = 10, 1.4901e-8


def _forecast(x, weights, rho, gamma):
    system = np.eye(len(weights)) - rho * weights
    phi = system @ x[1:].mean(axis=0) - gamma * x[:-1].mean(axis=0)
    reduced = linalg.solve(system, np.column_stack([phi, np.diag(gamma)]))
    fitted = reduced[:, 0] + x @ reduced[:, 1:].T
    return fitted[-1], np.log(np.exp(x[1:] - fitted[:-1]).mean(axis=0)), rho


def _deviations(z):
    later = np.arange(len(z) - 1, 0, -1)[:, None]
    return np.sqrt(later / (later + 1)) * (z[:-1] - np.cumsum(z[:0:-1], axis=0)[::-1] / later)


def _powers(weights):
    return np.stack([np.linalg.matrix_power(weights, k + 1) for k in range(POWERS)])


def _two_stage(zz, zx, zy):
    weighted = zx.T @ linalg.pinvh(zz, rtol=CUTOFF)
    return linalg.solve(weighted @ zx, weighted @ zy)


def least_squares(x):
    now, before = x[1:] - x[1:].mean(axis=0), x[:-1] - x[:-1].mean(axis=0)
    gamma = (now * before).sum(axis=0) / (before * before).sum(axis=0)
    m = x[1:].mean(axis=0) + gamma * (x[-1] - x[:-1].mean(axis=0))
    return m, np.log(np.exp(now - gamma * before).mean(axis=0)), 0.0


def stacked_tsls(x, weights):
    """As the method is defined: a row for each day and asset, a column for each instrument."""
    n, lagged = len(weights), x[:-2]
    now, before = _deviations(x[1:]), _deviations(x[:-1])

    def by_asset(z):
        return (z[:, :, None] * np.eye(n)).reshape(-1, n)

    spread = [(lagged @ power.T).ravel() for power in _powers(weights)]
    instruments = np.column_stack([by_asset(lagged), *spread])
    regressors = np.column_stack([(now @ weights.T).ravel(), by_asset(before)])
    found = _two_stage(*(instruments.T @ z for z in (instruments, regressors, now.ravel())))
    return _forecast(x, weights, found[0], found[1:])


def compact_tsls(x, weights):
    """The same estimate from three assets x assets matrices."""
    lagged, powers = x[:-2].T, _powers(weights)
    a, b, c = lagged @ lagged.T, lagged @ _deviations(x[1:]), lagged @ _deviations(x[:-1])

    def own(z):
        return np.vstack([np.diag(np.diag(z)), np.einsum("kij,ji->ki", powers, z)])

    spread = (powers @ a).reshape(POWERS, -1) @ powers.reshape(POWERS, -1).T
    zz = np.hstack([own(a), np.vstack([own(a)[-POWERS:].T, spread])])
    zx = np.column_stack([own(b @ weights.T).sum(axis=1), own(c)])
    found = _two_stage(zz, zx, own(b).sum(axis=1))
    return _forecast(x, weights, found[0], found[1:])


def qml(x, weights, eigenvalues):
    now, before = x[1:] - x[1:].mean(axis=0), x[:-1] - x[:-1].mean(axis=0)
    spatial = now @ weights.T
    ll, ly, lv = (np.einsum("ti,ti->i", before, z) for z in (before, now, spatial))
    a = np.vdot(now, now) - (ly * ly / ll).sum()
    b = np.vdot(now, spatial) - (ly * lv / ll).sum()
    c = np.vdot(spatial, spatial) - (lv * lv / ll).sum()

    def loss(rho):
        volume = np.log(np.abs(1 - rho * eigenvalues)).sum()
        return len(weights) / 2 * np.log(a - 2 * b * rho + c * rho**2) - volume

    rho = optimize.minimize_scalar(loss, bounds=(-0.999, 0.999), options={"xatol": 1e-8}).x
    return _forecast(x, weights, rho, (ly - rho * lv) / ll)
