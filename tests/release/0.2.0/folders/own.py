import jax.numpy as jnp

import mkvjax as mk


class Mine(mk.AbstractModel):
    sigma: float = 1.0

    def drift(self, x, law):
        return -2 * x

    def diffusion(self, x, law):
        return self.sigma


class Magnet(mk.AbstractModel):
    coupling: float = 1.0

    def features(self, y):
        return y

    def drift(self, x, law):
        return jnp.tanh(self.coupling * law.features) - x

    def diffusion(self, x, law):
        return 0.5
