"""The panel model's features as a plain loop over days and assets, for data without halts."""

import collections

import numpy as np

POOLED = ["size_4", "size_16", "size_64", "sign_2", "sign_10"]
_BOTH = ["specific", "surprise_1", "surprise_8", "echo", "gap", "youth"]
OWN = {
    1: ["size_1", *POOLED, *_BOTH],
    2: [*POOLED[:3], "size_250", "trimmed_10", "downside_10", "sign_10", "leverage", "lag", *_BOTH],
}


def average(values, half_life):
    mean = 0.0
    for count, value in enumerate(values, 1):
        mean += max(1 - 0.5 ** (1 / half_life), 1 / count) * (value - mean)
    return mean


def damped(surprise):
    return 0.75 * (np.sqrt(1 + 4 * surprise) - 1)


def design(y, horizon=1, version=2):
    """The features (rows, assets, 22 or 19) and the level that are known before each row."""
    rows, assets = y.shape
    past = [collections.defaultdict(list) for _ in range(assets)]
    quarterly, idle, common = [[] for _ in range(assets)], np.zeros(assets), np.zeros(2)
    features = np.full((rows, assets, len(OWN[version]) + 7), np.nan)
    levels = np.full((rows, assets), np.nan)
    for t in range(rows):
        ready, own, usual, say = [i for i in range(assets) if len(past[i]["x"]) >= 5], {}, {}, {}
        for i in ready:
            levels[t, i], usual[i], own[i] = own_features(past[i])
            today = len(quarterly[i])
            around = [(today + horizon - 64 + k, (4 - abs(k)) / 16) for k in range(-3, 4)]
            own[i]["echo"] = damped(sum(w * quarterly[i][s] for s, w in around if s >= 0))
            own[i]["gap"] = np.sqrt(1 + min(idle[i], 5)) - 1
            tails = average(np.abs(past[i]["x"]), 250) / np.sqrt(levels[t, i]) / 0.7
            say[i] = (idle[i] < 5) * (min(tails, 1) ** 4 if version == 2 else 1)
        for i in ready:
            pooled = [[own[j][name] for name in POOLED] for j in ready]
            market = np.average(pooled, axis=0, weights=list(say.values()))
            own[i]["lag"] = own[i]["tie"] * (market[0] - own[i]["size_4"])
            together = common[0] / common[1] if common[1] else 0.5
            mine = [own[i][name] for name in OWN[version]]
            features[t, i] = [*mine, *market, np.log((together + 0.1) / 0.6), 1]

        seen = np.flatnonzero(~np.isnan(y[t]))
        active = [i for i in ready if i in seen]
        moves = {i: np.clip(y[t, i] / np.sqrt(levels[t, i]), -10, 10) for i in active}
        shocks = {i: np.clip(y[t, i] / usual[i], -10, 10) for i in active}
        ordinary = 0.2 + 0.8 * (sum(map(abs, shocks.values())) + 3) / (len(active) + 3)
        absent = sum(i not in active and idle[i] < 5 for i in ready)
        if active:
            mean = np.mean(list(moves.values()))
            news = np.array([abs(mean), np.mean(np.abs(list(moves.values())))])
            common += (1 - 0.5**0.5) * len(active) / (len(active) + absent) * (news - common)
        idle += len(seen) / (len(seen) + absent) if version == 2 else 1
        for i in seen if version == 2 else range(assets):
            quarterly[i].append(quarterly[i][-63] if len(quarterly[i]) >= 63 else 0)
        for i in seen:
            news = dict.fromkeys(("specific", "surprise", "leverage", "shock", "others"), 0)
            news |= {"x": y[t, i], "trimmed": abs(y[t, i])}
            if i in active:
                news |= {
                    "trimmed": min(abs(y[t, i]), 3 * usual[i]),
                    "specific": abs(moves[i] - mean),
                    "surprise": max(abs(shocks[i]) / ordinary - 2, 0),
                    "leverage": own[i]["sign_10"] * (min(abs(shocks[i]), 4) - 0.9),
                    "shock": shocks[i],
                    "others": np.mean([shocks[j] for j in active if j != i] or [0]),
                }
                quarterly[i][-1] = 0.8 * quarterly[i][-1] + 0.2 * news["surprise"]
            for name, value in news.items():
                past[i][name].append(value)
            idle[i] = 0
    return features, levels


def own_features(past):
    x, shock, others = (np.array(past[name]) for name in ("x", "shock", "others"))
    level = average(x**2, 250)
    sd, usual = np.sqrt(level), average(abs(x), 16) + 0.05 * np.sqrt(level)
    sizes = {f"size_{life}": average(abs(x), life) for life in (1, 4, 16, 64, 250)}
    sizes["trimmed_10"] = average(past["trimmed"], 10)
    found = {name: np.log((1.3 * size / sd + 0.1) / 1.1) for name, size in sizes.items()}
    found |= {f"sign_{life}": average(x, life) / usual for life in (2, 10)}
    found |= {f"surprise_{life}": damped(average(past["surprise"], life)) for life in (1, 8)}
    downside = average(np.where(x < 0, 1.6, 0.4) * x**2, 10)
    response = average(past["leverage"], 500) * len(x) / (len(x) + 250)
    fast, slow = (average(past["specific"], life) + 0.1 for life in (2, 250))
    squares = average(shock**2, 120) * average(others**2, 120)
    found |= {
        "downside_10": np.log(0.8 * downside / level + 0.2) / 2,
        "leverage": 10 * response * found["sign_10"],
        "specific": np.log(fast / slow),
        "tie": average(shock * others, 120) / np.sqrt(squares + 1e-6),
        "youth": 5 / len(x),
    }
    return level, usual, found
