import mkvjax as mk


class Mine(mk.AbstractModel):
    sigma: float = 1.0

    def drift(self, x, law):
        return -2 * x

    def diffusion(self, x, law):
        return self.sigma
