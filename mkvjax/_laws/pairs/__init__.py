"""Means of a pair kernel, in memory that is linear in the number of particles."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from mkvjax._laws.tick import ALONE_ON_A_CPU, Setting
from mkvjax._trace.kernel import Kernel

from . import products, split, tiled

PairFunction = Callable[[Float[Array, " d"], Float[Array, " d"]], PyTree[Array]]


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
        sums = jax.lax.platform_dependent(
            cpu=lambda: summed(products.CPU, plain(split.CPU, tiled.CPU_TILE)),
            default=lambda: plain(None, tile)(*arrays),
        )
    elif setting.platform != "tpu" and split.GPU.suits(kernel, len(targets)):
        sums = split.pair_sum(split.GPU_IN_PLACE if setting.is_lone else split.GPU, kernel, *arrays)
    else:
        sums = summed(products.on_an_accelerator(setting.clouds), plain(None, tile))
    means = sums if weights is not None else [total / len(sources) for total in sums]
    return jax.tree.unflatten(kernel.structure, means)


def batch_mean(
    function: PairFunction, cloud: Float[Array, "n d"], shift: Int[Array, ""], batch_size: int
) -> PyTree[Array]:
    """For particle i, the mean of `function` over particles i + shift + j for j < batch_size.

    Indices wrap around. With `shift` uniform on 0..n-1 this is unbiased for the cloud's mean.
    Unlike a random partition it needs no sort, and particles have no order that could matter.
    """
    kernel, constants = Kernel.trace(function, cloud)
    size = len(cloud)
    columns = cloud.T
    partners = jax.lax.dynamic_slice_in_dim(jnp.tile(columns, 3), shift, size + batch_size, axis=1)
    evaluate = jax.vmap(lambda x, y: kernel(constants, x, y), in_axes=1, out_axes=-1)

    @jax.checkpoint
    def add(totals: list[Array], offset: Int[Array, ""]) -> tuple[list[Array], None]:
        values = evaluate(columns, jax.lax.dynamic_slice_in_dim(partners, offset, size, axis=1))
        return [total + value for total, value in zip(totals, values, strict=True)], None

    zeros = [jnp.zeros((*output.shape, size), output.dtype) for output in kernel.outputs]
    totals, _ = jax.lax.scan(add, zeros, jnp.arange(batch_size), unroll=min(batch_size, 4))
    means = [jnp.moveaxis(total, -1, 0) / batch_size for total in totals]
    return jax.tree.unflatten(kernel.structure, means)
