"""What several benchmarks simulate."""

import mvjax as mv


class JumpFree(mv.Model):
    """Example 1 without its jumps, which diffrax can solve too."""

    linear: float = 4.0
    cubic: float = 4.0
    growth = 2

    def local_drift(self, t, x):
        return -(self.linear + self.cubic * x**2) * x

    def mean_field_drift(self, t, x, mu):
        return 0.05 * mu.mean()

    def diffusion(self, t, x, mu):
        return 1.5 + 0.4 * x


def variance(t, mu):
    return mu.var()
