"""The lasso problems stated afresh in NumPy, and solved by scikit-learn and cvxpy."""

import numpy as np


def regression(logs, lags, horizon, equation, joint):
    """One equation's design, with columns in the order (lag, series), and its target."""
    centred = logs - logs.mean(axis=0)
    sources = centred if joint else centred[:, [equation]]
    origins = np.arange(lags - 1, len(logs) - horizon)
    design = sources[origins[:, None] - np.arange(lags)].reshape(len(origins), -1)
    return design, centred[origins + horizon, equation]


def _steps(lags):
    """The least sum(b+ + b-) over the ordered splits of b is the sum of k |b_k - b_(k+1)|."""
    return np.arange(1, lags + 1)[:, None] * (np.eye(lags) - np.eye(lags, k=1))


def objective(x, y, coefficients, penalty, strengths):
    """Of coefficients shaped (grid, lags, series), or (grid, lags) for one series."""
    b = np.reshape(coefficients, (*np.shape(coefficients)[:2], -1))
    if penalty == "hierarchical":
        terms = np.sqrt(np.cumsum(b[:, ::-1] ** 2, axis=1))
    else:
        terms = np.abs(_steps(b.shape[1]) @ b if penalty == "ordered" else b)
    rss = np.sum((y - b.reshape(len(b), -1) @ x.T) ** 2, axis=1)
    return rss / 2 + np.asarray(strengths) * terms.sum(axis=(1, 2))


def cvxpy_path(x, y, lags, penalty, strengths):
    """One problem, compiled once, with the strength as its parameter."""
    import cvxpy as cp

    # With more rows than coefficients, a triangular factor is the same problem made smaller.
    if len(x) > x.shape[1]:
        basis, x = np.linalg.qr(x)
        y = y @ basis
    b, strength = cp.Variable((lags, x.shape[1] // lags)), cp.Parameter(nonneg=True)
    if penalty == "hierarchical":
        size = sum(cp.sum(cp.norm(b[lag:], 2, axis=0)) for lag in range(lags))
    else:
        size = cp.sum(cp.abs(_steps(lags) @ b if penalty == "ordered" else b))
    rss = cp.sum_squares(x @ cp.vec(b, order="C") - y)
    problem, found = cp.Problem(cp.Minimize(rss / 2 + strength * size)), []
    for strength.value in strengths:
        problem.solve(solver="CLARABEL")
        found.append(b.value)
    return np.array(found)


def sklearn_path(x, y, lags, strengths, tolerance):
    """Warm-started coordinate descent. It does not take a strength of zero; least squares does."""
    from sklearn.linear_model import lasso_path

    alphas = strengths[strengths > 0] / len(y)
    found = list(lasso_path(x, y, alphas=alphas, tol=tolerance, max_iter=100_000)[1].T)
    if strengths[-1] == 0:
        found.append(np.linalg.lstsq(x, y)[0])
    return np.reshape(found, (len(strengths), lags, -1))
