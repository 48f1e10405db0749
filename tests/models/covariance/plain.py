"""The models as plain loops over days and nodes, straight from their definitions."""

import networkx as nx
import numpy as np
import pandas as pd

import jaxvol as jv
from tests.cases import market

GRAPH = nx.Graph([(0, 1), (0, 3), (1, 2), (1, 4), (2, 3), (2, 4)])
TRUTH = jv.Params(omega=0.05, alpha=[0.2], beta=[0.6], network_alpha=[0.05], network_beta=[0.05])


def returns(rows=262, assets=4):
    """The default size is the invariant suite's, so that its compiled kernels serve again."""
    return market(assets, rows)["returns"]


def neighbors(graph, node, stage):
    return [u for u, hops in nx.shortest_path_length(graph, node).items() if hops == stage]


def network_term(graph, stage, matrix, i, j):
    def side(i, j):
        near = neighbors(graph, i, stage)
        return sum(matrix[u, j] / len(near) for u in near if u != j)

    if i == j:
        near = neighbors(graph, i, stage)
        return sum(matrix[u, u] / len(near) for u in near)
    return (side(i, j) + side(j, i)) / 2


def next_covariance(graph, stages, params, products, covariances):
    """Without the intercept. The histories have the latest day last."""
    size = len(graph)
    result = np.zeros((size, size))
    for name, history, counts in zip(
        ("alpha", "beta"), (products, covariances), stages, strict=True
    ):
        for lag, count in enumerate(counts):
            past = history[-1 - lag]
            for i, j in np.ndindex(size, size):
                result[i, j] += params[name][lag] * past[i, j]
                for r in range(count):
                    weight = params[f"network_{name}"][lag][r]
                    result[i, j] += weight * network_term(graph, r + 1, past, i, j)
    return result


def gngarch(graph, stages, params, x, ahead=0):
    """The raw covariance of each row of x, then of `ahead` more days."""
    level = x.T @ x / len(x)
    products, covariances = [level] * 4, [level] * 5
    if "omega" in params:
        intercept = params["omega"]
    else:
        intercept = level - next_covariance(graph, stages, params, products, covariances)
    for t in range(len(x) + ahead - 1):
        products.append(np.outer(x[t], x[t]) if t < len(x) else covariances[-1])
        covariances.append(
            intercept + next_covariance(graph, stages, params, products, covariances)
        )
    return np.array(covariances[4:])


def correlation(matrix):
    sd = np.sqrt(np.diag(matrix))
    return matrix / np.outer(sd, sd)


def repaired(matrix, floor=0.1):
    k = max(0, floor - np.linalg.eigvalsh(correlation(matrix))[0]) / (1 - floor)
    return (matrix + k * np.diag(np.diag(matrix))) / (1 + k)


def dcc_correlations(z, a, b, ahead=0):
    target = z.T @ z / len(z)
    path = [target]
    for t in range(len(z) + ahead - 1):
        products = np.outer(z[t], z[t]) if t < len(z) else path[-1]
        path.append((1 - a - b) * target + a * products + b * path[-1])
    return np.array([correlation(q) for q in path])


def qlike(covariance, x):
    return np.linalg.slogdet(covariance)[1] + x @ np.linalg.solve(covariance, x)


def matrices(table: pd.DataFrame):
    return table.to_numpy().reshape(-1, table.shape[1], table.shape[1])
