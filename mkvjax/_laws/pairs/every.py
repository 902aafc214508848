"""All pairs, in memory that is linear in the number of particles."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Float, Int, PyTree

from mkvjax._base.node import node
from mkvjax._laws.tick import ALONE_ON_A_CPU, Setting, Tick
from mkvjax._problem.equation import Equation
from mkvjax._trace.kernel import Kernel

from . import products, split, tiled
from .base import AbstractPairSum, PairFunction, Pairs


@node
class AllPairs(AbstractPairSum):
    def means(
        self, pairs: Pairs, equation: Equation, tick: Tick, account: Any
    ) -> tuple[list[Array], None]:
        return [total / len(pairs.sources) for total in all_sums(pairs, tick.setting)], None


def pair_mean(
    function: PairFunction,
    targets: Float[Array, "n d"],
    sources: Float[Array, "m d"],
    weights: Float[Array, " m"] | None = None,
    filled: Int[Array, ""] | None = None,
    setting: Setting = ALONE_ON_A_CPU,
) -> PyTree[Array]:
    """For each target x, the mean of `function(x, y)` over the sources y.

    `weights` sum to one, and are equal by default. Where `filled` is given, the sources from
    that index on have weight zero and are skipped.
    """
    kernel, constants = Kernel.trace(function, targets)
    sums = all_sums(Pairs(kernel, constants, targets, sources), setting, weights, filled)
    means = sums if weights is not None else [total / len(sources) for total in sums]
    return jax.tree.unflatten(kernel.structure, means)


def all_sums(
    pairs: Pairs,
    setting: Setting,
    weights: Float[Array, " m"] | None = None,
    filled: Int[Array, ""] | None = None,
) -> list[Array]:
    """In the form that suits the kernel and the platform."""
    kernel, constants, targets, sources = pairs
    arrays = constants, targets, sources, weights, filled

    def plain(form: split.Form | None, tile: int) -> Callable[..., list[Array]]:
        if form is not None and form.suits(kernel, len(targets)):
            return functools.partial(split.pair_sum, form, kernel)
        return functools.partial(tiled.pair_sum, kernel, tile=tile)

    def summed(form: products.Form, otherwise: Callable[..., list[Array]]) -> list[Array]:
        if form.suits(kernel, constants, targets, sources):
            return products.pair_sum(form, otherwise, kernel, *arrays)
        return otherwise(*arrays)

    tile = tiled.ACCELERATOR_TILE // setting.clouds
    if setting.platform == "cpu":
        # A program that was traced for the CPU may yet be exported for another platform.
        return jax.lax.platform_dependent(
            cpu=lambda: summed(products.CPU, plain(split.CPU, tiled.CPU_TILE)),
            default=lambda: plain(None, tile)(*arrays),
        )
    if setting.platform != "tpu" and split.GPU.suits(kernel, len(targets)):
        return split.pair_sum(split.GPU_IN_PLACE if setting.is_lone else split.GPU, kernel, *arrays)
    return summed(products.on_an_accelerator(setting.clouds), plain(None, tile))
