"""Only the pairs within the kernel's radius, which are found anew in each step."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mkvjax._base.node import node, static
from mkvjax._laws.tick import Tick
from mkvjax._problem.equation import Equation
from mkvjax._trace.switch import in_turns, switch

from .base import AbstractPairSum, Account, Pairs
from .cells import Interval, cells_for
from .every import all_sums
from .tiles import Form, Lists, near_sums

# With fewer particles all pairs are quicker: on a CPU, and for their few launches elsewhere.
FEWEST_PARTICLES, _FEWEST_ELSEWHERE = 2048, 16384
_MOST_AXES = 3  # Further coordinates of a position are left to the kernel's own cut.
# In the time that a quick kernel takes among all pairs: a pair that is fetched, and a particle's
# sorting.
_FETCHED, _SORTED = 8, 1024
_RETRY = 32  # steps, after which lists that did not pay are made again


@node
class Neighbours(AbstractPairSum):
    """Its choice is 1 while all pairs are quicker, if it `may_give_way` to them."""

    may_give_way: bool = static()
    keeps_account = True

    def means(
        self, pairs: Pairs, equation: Equation, tick: Tick, account: Account
    ) -> tuple[list[Array], Account]:
        (kernel, *arrays), count = pairs, len(pairs.sources)
        setting = dataclasses.replace(tick.setting, clouds=1, is_lone=False)
        everything = float(len(pairs.targets) * count)
        fewest = FEWEST_PARTICLES if setting.platform == "cpu" else _FEWEST_ELSEWHERE
        if self.may_give_way and count < fewest:
            means = [total / count for total in all_sums(pairs, tick.setting)]
            return means, account.after(everything, 1)
        form = Form.of(kernel, len(pairs.targets), setting.platform)
        # Elsewhere a list costs less than the branch that would spare it.
        tries = (account.choice == 0) | (tick.step % _RETRY == 0)
        tries = tries if self.may_give_way and form.is_cpu else None
        lists, work = in_turns(functools.partial(_listed, form), *_geometry(pairs, equation), tries)
        gives_way = ~(_FETCHED * work + float(_SORTED * count) < everything) & self.may_give_way
        ways = [
            lambda lists, *arrays: near_sums(form, kernel, arrays, lists),
            lambda _, *arrays: all_sums(Pairs(kernel, *arrays), setting),
        ]
        sums = switch(gives_way.astype(np.int32), ways[: 1 + self.may_give_way], lists, *arrays)
        share = jnp.where(lists.cells.is_finite | gives_way, 1 / count, jnp.nan)
        means = [total * share.astype(total.dtype) for total in sums]
        return means, account.after(jnp.where(gives_way, everything, work), gives_way)


def _geometry(pairs: Pairs, equation: Equation) -> tuple[Any, ...]:
    """The positions of the sources and of other targets, the radius, and the periods."""
    radius, coordinates = equation.reach.radius, equation.reach.coordinates[:_MOST_AXES]
    low, high = equation.space.extent(pairs.sources[0])
    box = [(low[n], high[n]) if equation.layout.periodic[n] else None for n in coordinates]
    sources, targets = (
        jnp.stack([each[:, n] for n in coordinates]) for each in (pairs.sources, pairs.targets)
    )
    return sources, None if pairs.targets is pairs.sources else targets, jnp.abs(radius), box


def _listed(
    form: Form,
    sources: Float[Array, "axes m"],
    targets: Float[Array, "axes n"] | None,
    radius: Float[Array, ""],
    box: list[Interval | None],
    tries: Bool[Array, ""] | None,
) -> tuple[Lists, Float[Array, ""]]:
    """With their work, which is infinite if they are not tried."""

    def made() -> tuple[Lists, Array]:
        lists = Lists.of(form, cells_for(sources, radius, box), sources, targets)
        return lists, lists.work(form)

    def spared() -> tuple[Lists, Array]:
        lists, work = jax.tree.map(jnp.zeros_like, jax.eval_shape(made))
        return lists, work + np.inf

    return made() if tries is None else jax.lax.cond(tries, made, spared)
