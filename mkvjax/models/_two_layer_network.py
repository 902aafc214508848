from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from mkvjax._base.numerics import EXACT
from mkvjax._problem.law import Law
from mkvjax._problem.model import AbstractModel


class TwoLayerNetwork(AbstractModel):
    """Mean-field Langevin training of a two-layer network, whose neurons are the particles.

    A neuron x = (a, w, b) answers an input z in R^p with `h(x, z) = a activation(w . z + b)`,
    so d = p + 2. The network answers with `E[h(Y, z)]`. Over the examples (z_j, y_j),

        dX = -(mean_j (E[h(Y, z_j)] - y_j) grad h(X, z_j) + weight_decay X) dt
             + sqrt(2 temperature) dW

    The invariant measure minimises half the mean squared error, plus `weight_decay E|X|^2 / 2`,
    less `temperature` times the entropy.
    """

    inputs: Float[ArrayLike, "examples p"]
    targets: Float[ArrayLike, " examples"]
    weight_decay: float = 0.01
    temperature: float = 0.01
    activation: Callable[[Array], Array] = jnp.tanh

    def neuron(
        self, x: Float[Array, " p+2"], inputs: Float[ArrayLike, "examples p"]
    ) -> Float[Array, " examples"]:
        """`h(x, z)` for each row z. As an observable, it averages to the network's prediction."""
        inputs = jnp.asarray(inputs, x.dtype)
        if inputs.ndim != 2 or len(x) != inputs.shape[1] + 2:
            raise ValueError(
                "inputs must have shape (examples, p) and x0 shape (p + 2,), got "
                f"{inputs.shape} and {x.shape}."
            )
        return x[0] * self.activation(jnp.dot(inputs, x[1:-1], precision=EXACT) + x[-1])

    def features(self, y: Float[Array, " p+2"]) -> Float[Array, " examples"]:
        return self.neuron(y, self.inputs)

    def drift(self, x: Float[Array, " p+2"], law: Law) -> Float[Array, " p+2"]:
        targets = jnp.asarray(self.targets, x.dtype)
        if targets.shape != law.features.shape:
            raise ValueError(
                f"targets must have shape {law.features.shape}, one number for each row of "
                f"inputs, got {targets.shape}."
            )
        residuals = law.features - targets
        slope = jax.grad(lambda x: jnp.mean(residuals * self.features(x)))(x)
        return -slope - self.weight_decay * x

    def diffusion(self, x: Float[Array, " p+2"], law: Law) -> Float[Array, ""]:
        return jnp.sqrt(2 * self.temperature)
