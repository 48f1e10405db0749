"""The panel model's features as a plain loop over days and assets, for data without halts."""

import numpy as np


def average(values, half_life):
    mean = 0.0
    for count, value in enumerate(values, 1):
        mean += max(1 - 0.5 ** (1 / half_life), 1 / count) * (value - mean)
    return mean


def damped(surprise):
    return 0.75 * (np.sqrt(1 + 4 * surprise) - 1)


def design(y, horizon=1):
    """The features (rows, assets, 19) and the level that are known before each row."""
    rows, assets = y.shape
    x, specific, surprises = ([[] for _ in range(assets)] for _ in range(3))
    quarterly, idle, common = np.zeros((rows, assets)), np.zeros(assets), np.zeros(2)
    features, levels = np.full((rows, assets, 19), np.nan), np.full((rows, assets), np.nan)
    for t in range(rows):
        ready, own, usual = [i for i in range(assets) if len(x[i]) >= 5], {}, {}
        for i in ready:
            levels[t, i] = average(np.square(x[i]), 250)
            sd = np.sqrt(levels[t, i])
            sizes = np.array([average(np.abs(x[i]), life) for life in (1, 4, 16, 64)])
            usual[i] = sizes[2] + 0.05 * sd
            around = [(t + horizon - 64 + k, (4 - abs(k)) / 16) for k in range(-3, 4)]
            own[i] = [
                *np.log((1.3 * sizes / sd + 0.1) / 1.1),
                *(average(x[i], life) / usual[i] for life in (2, 10)),
                np.log((average(specific[i], 2) + 0.1) / (average(specific[i], 250) + 0.1)),
                *(damped(average(surprises[i], life)) for life in (1, 8)),
                damped(sum(weight * quarterly[s, i] for s, weight in around if s >= 0)),
                np.sqrt(1 + min(idle[i], 5)) - 1,
                5 / len(x[i]),
            ]
        for i in ready:
            market = np.mean([own[j][1:6] for j in ready if idle[j] < 5], axis=0)
            together = common[0] / common[1] if common[1] else 0.5
            features[t, i] = [*own[i], *market, np.log((together + 0.1) / 0.6), 1]

        active = [i for i in ready if not np.isnan(y[t, i])]
        moves = {i: np.clip(y[t, i] / np.sqrt(levels[t, i]), -10, 10) for i in active}
        shocks = {i: min(abs(y[t, i]) / usual[i], 10) for i in active}
        ordinary = 0.2 + 0.8 * (sum(shocks.values()) + 3) / (len(active) + 3)
        if active:
            mean = np.mean(list(moves.values()))
            share = len(active) / sum(i in active or idle[i] < 5 for i in ready)
            news = np.array([abs(mean), np.mean(np.abs(list(moves.values())))])
            common += (1 - 0.5**0.5) * share * (news - common)
        quarterly[t] = quarterly[t - 63] if t >= 63 else 0
        idle += 1
        for i in np.flatnonzero(~np.isnan(y[t])):
            x[i].append(y[t, i])
            specific[i].append(abs(moves[i] - mean) if i in active else 0)
            surprises[i].append(max(shocks[i] / ordinary - 2, 0) if i in active else 0)
            idle[i] = 0
            if i in active:
                quarterly[t, i] = 0.8 * quarterly[t, i] + 0.2 * surprises[i][-1]
    return features, levels
