"""Which past dates the paths of several days replay."""

import numpy as np

RUN = 5
"""A path is made of runs of so many consecutive dates, which keeps one market's lag on another."""
CANDIDATES = 20
"""How many paths are drawn and roughly valued for each one that is kept."""
_SHARE_IN_TAIL = 0.75


def drawn_dates(dates: int, paths: int, days: int, seed: int) -> np.ndarray:
    """(paths, days) row numbers. On each day all dates come up equally often, in random order.

    A run wraps round from the last date to the first. A day's draws do not depend on how many days
    follow it.
    """
    rounds = np.tile(np.arange(dates, dtype=np.int32), (-(-paths // dates), 1))
    starts: list[np.ndarray] = []
    for number in range(-(-days // RUN)):
        own = np.random.default_rng([number, seed]).permuted(rounds, axis=1).ravel()[:paths]
        if starts:  # Paths that would replay a date twice running trade their new runs.
            clashes = np.flatnonzero((own - starts[-1] + RUN - 1) % dates < 2 * RUN - 1)
            own[clashes] = np.roll(own[clashes], 1)
        starts.append(own)
    return np.stack([(starts[day // RUN] + day % RUN) % dates for day in range(days)]).T


def worth_valuing(rough_losses: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`count` of the candidates, and how many each stands for: all the worst, and some others."""
    worst = int(_SHARE_IN_TAIL * count)
    in_tail = np.zeros(len(rough_losses), bool)
    in_tail[np.argpartition(-rough_losses, worst)[:worst]] = True
    others = np.flatnonzero(~in_tail)
    chosen = np.concatenate([np.flatnonzero(in_tail), others[: count - worst]])
    return chosen, np.where(in_tail[chosen], 1, len(others) / (count - worst))


def equally_likely(losses: np.ndarray, stands_for: np.ndarray) -> np.ndarray:
    """As many paths again, at even steps through the distribution, so that none needs a weight."""
    order = np.argsort(-losses, kind="stable")
    reached = np.cumsum(stands_for[order])
    # Sorted draws fall there on average. The nudge keeps rounding from deciding at a border.
    steps = np.arange(1, len(losses) + 1) * reached[-1] / (len(losses) + 1) + 1e-6
    return order[np.searchsorted(reached, steps)]
