"""Newton's method for a pool, whose Hessian is a block for each asset and a shared border.

Given the shared parameters, the assets are separate problems for the usual solver. Eliminating each
one's block then leaves a small problem in the shared parameters alone.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxvol.backends.lanes import lanewise
from jaxvol.core.variance.fitting import Case, Fits
from jaxvol.core.variance.window import WindowSummary
from jaxvol.core.windows import Windows, blank
from jaxvol.models.pooled.members import Member, Members
from jaxvol.solvers.chains import Chains, best_of, minimize_chains
from jaxvol.solvers.minimize import default_tolerance
from jaxvol.solvers.problem import Evaluation, Problem
from jaxvol.solvers.search import Progress, Search, choose
from jaxvol.solvers.status import Status


class Found(NamedTuple):
    x: Float[Array, "assets n"]
    weights: Float[Array, " weights"]
    statuses: Int[Array, " assets"]
    status: Int[Array, ""]
    steps: Int[Array, ""]


class _GivenShared(Fits):
    """Each asset's problem, with the shared coordinates held where its first start has them."""

    def __init__(self, members: Members) -> None:
        assets, rows = members.y.shape
        y, series = jax.tree.map(
            lambda x: x.reshape(assets * rows, *x.shape[2:]), (members.y, dict(members.series))
        )
        length = jnp.sum(members.series["mask"], axis=1, dtype=np.int32)
        starts, chains = (
            rows * jnp.arange(assets, dtype=np.int32),
            Chains(jnp.ones(assets, bool), assets),
        )
        windows = Windows(y, series, members.constants, {}, starts, length, chains, rows)
        options = members.options
        if options.optimizer is not None:  # That is for the shared parameters.
            options = dataclasses.replace(
                options, optimizer=None, tolerance=default_tolerance(None, y.dtype)
            )
        super().__init__(members.model, windows, dataclasses.replace(options, max_steps=None))
        self.members = members

    def coordinates(self, summary: WindowSummary) -> Member:
        return Member(self.members, summary)

    def search(self, case: Case, wanted: ArrayLike = True) -> Search:
        search, pooled = super().search(case, wanted), self.members.shared & self.members.free
        lower, upper = (
            jnp.where(pooled, case.summary.starts[0], end)
            for end in (search.problem.lower, search.problem.upper)
        )
        return search._replace(
            problem=search.problem._replace(lower=lower, upper=upper, nudges=None)
        )


class _Assets(NamedTuple):
    """The assets' optima at the last shared values that were tried."""

    x: Float[Array, "assets n"]
    slopes: Float[Array, "assets n shared"]
    """How they move with the shared values."""
    statuses: Int[Array, " assets"]
    is_new: Bool[Array, " assets"]
    """Whether its fresh starts are still to be tried."""


def _eliminated(member: Member, x: Array, sides: Array, at: Evaluation) -> tuple[Evaluation, Array]:
    """An asset's loss in the shared coordinates, as its own stay optimal; and their slopes."""
    n, shared = len(x), np.flatnonzero(member.pooled)
    normals, slack = jax.jacfwd(lambda x: (member.constraints(x),) * 2, has_aux=True)(x)
    free = member.own & (sides[:n] == 0)
    active = (sides[n:] == 0) & jnp.any((normals != 0) & free[None], axis=1)
    kept, identity = jnp.concatenate([free, active]), np.eye(n + len(slack), dtype=x.dtype)
    whole = jnp.block(
        [[at.curvature, -normals.T], [normals, jnp.zeros((len(slack),) * 2, x.dtype)]]
    )
    ridge = 50 * float(jnp.finfo(x.dtype).eps) * identity
    matrix = jnp.where(kept[:, None] & kept[None], whole + ridge, identity)
    targets = jnp.column_stack([whole[:, shared], jnp.pad(at.gradient, (0, len(slack)))])
    moves = -jnp.linalg.solve(matrix, blank(targets, kept))
    gradient = at.gradient[shared] - moves[n:, -1] @ normals[:, shared]
    curvature = whole[shared] @ (moves[:, :-1] + identity[:, shared])
    # Some shared values leave an asset no feasible values of its own.
    stuck = jnp.any(member.own_constraints(x) & (slack < -1e-6))
    return Evaluation(jnp.where(stuck, jnp.inf, at.value), gradient, curvature), moves[:n, :-1]


def fit_by_newton(members: Members, warm: Float[Array, "assets n"], slots: int) -> Found:
    """`warm` holds the coordinates of an earlier fit, or NaN."""
    fits, summaries, first = _GivenShared(members), members.summaries, members.first
    shared, assets = np.flatnonzero(first.pooled), len(warm)
    places = jnp.arange(assets, dtype=np.int32)

    def evaluate(values: Array, last: _Assets) -> tuple[Evaluation, _Assets]:
        x = last.x + last.slopes @ (values - last.x[0, shared])
        starts = jnp.where(last.is_new[:, None, None], summaries.starts, jnp.nan)
        starts = starts.at[:, 0].set(x).at[:, 0, shared].set(values[None])
        counted = last.statuses <= int(Status.MAX_STEPS)
        summary = summaries._replace(starts=starts, unfit=(~counted).astype(np.int32))
        cases = Case(summary, places, fits.windows.start, None)
        best = minimize_chains(fits, cases, fits.windows.chains, slots)[0]
        at = jax.vmap(fits.evaluate, (0, 0, 0, None))(cases, counted, best.point, True)
        found, slopes = members.by_member(_eliminated, best.point, best.sides, at)
        # An asset that fails at once is left out. A later failure only shows a step too long.
        counted &= ~(last.is_new & (best.status == int(Status.FAILED)))
        total = jax.tree.map(lambda x: jnp.tensordot(members.shares, blank(x, counted), 1), found)
        statuses = jnp.where(last.statuses <= int(Status.MAX_STEPS), best.status, last.statuses)
        x = jnp.where(counted[:, None], best.point, x).at[:, shared].set(values[None])
        moved = _Assets(x, blank(slopes, counted), statuses, jnp.zeros(assets, bool))
        return total, choose(jnp.isfinite(total.value), moved, last)

    is_new = jnp.isnan(jnp.sum(warm, axis=1))
    x = jnp.where(is_new[:, None], summaries.starts[:, 0], warm)
    start = jnp.where(jnp.all(is_new), members.mean(x), warm[jnp.argmin(is_new)])[shared]
    lower, upper = (end[shared] for end in first.bounds())
    x, own = x.at[:, shared].set(start[None]), first.own_constraints(x[0])

    def constraints(values: Array) -> Array:
        return jnp.where(own, 1, first.constraints(x[0].at[shared].set(values)))

    def search(last: _Assets) -> Search:
        problem = Problem(
            NotImplemented,
            lambda v, _: evaluate(v, last)[0],
            lower,
            upper,
            members.size,
            constraints,
        )
        search = members.options.search(problem, start[None])
        # Every asset's own search stops within the tolerance, so their sum is known to no better.
        return search._replace(
            tolerance=search.tolerance * (assets if search.optimizer is None else 1)
        )

    def iterate(state: tuple[Progress, _Assets, Array]) -> tuple[Progress, _Assets, Array]:
        progress, last, _ = state
        progress, is_last = lanewise(search(last).started, progress), progress.is_over
        found, moved = evaluate(
            jnp.where(is_last, progress.found.point[0], progress.descent.x), last
        )
        return lanewise(search(last).advanced, progress, found), moved, is_last

    cold = _Assets(x, jnp.zeros((*x.shape, len(shared)), x.dtype), members.unfit, is_new)
    opened = search(cold).opened(search(cold).idle(), True, ~jnp.any(members.counted))
    progress, last, _ = lax.while_loop(
        lambda state: ~state[2], iterate, (opened, cold, jnp.array(False))
    )
    best = best_of(progress)
    return Found(last.x, jnp.zeros(0, x.dtype), last.statuses, best.status, best.steps)
