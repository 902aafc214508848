"""Random batches: each particle meets a few others in a step."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from mkvjax._base.node import node, static
from mkvjax._base.threefry import threefry
from mkvjax._laws.tick import Tick
from mkvjax._problem.equation import Equation
from mkvjax._trace.kernel import Kernel

from .base import AbstractPairSum, PairFunction, Pairs

# No particle has this lane, so random partners are independent of the noise.
_PARTNERS_LANE = 0xFFFFFFFF


@node
class RandomBatches(AbstractPairSum):
    size: int = static()

    def means(
        self, pairs: Pairs, equation: Equation, tick: Tick, account: Any
    ) -> tuple[list[Array], None]:
        bits, _ = threefry(tick.key, tick.step, _PARTNERS_LANE)
        shift = (bits % len(pairs.targets)).astype(jnp.int32)
        function = functools.partial(pairs.kernel, pairs.constants)
        return batch_mean(function, pairs.targets, shift, self.size), None

    def cost(self, particles: int) -> int:
        return particles * self.size


def batch_mean(
    function: PairFunction, cloud: Float[Array, "n d"], shift: Int[Array, ""], batch_size: int
) -> PyTree[Array]:
    """For particle i, the mean of `function` over particles i + shift + j for j < batch_size.

    Indices wrap around. With `shift` uniform on 0..n-1 this is unbiased for the cloud's mean.
    Unlike a random partition it needs no sort, and particles have no order that could matter.
    """
    kernel, constants = Kernel.trace(function, cloud)
    size, columns = len(cloud), cloud.T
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
