"""Check that larger systems lie closer together, as they do if they approach one limit.

Near an unstable law, such as a symmetric one below a phase transition, chance grows exponentially.
Systems of every size then leave it, each in its own way, while the limit stays. What is observed
may be the same for all of those ways, so the particles themselves are compared.
"""

import numpy as np

from mvjax._base.errors import warn_of_accuracy

_WAVES = np.array([0.25, 1.0])  # Per mean deviation.
_AMPLIFIED = 25  # A variance between systems that is so many times that of independent particles.
_MOST_COORDINATES = 16


def check_scatter(small: np.ndarray, large: np.ndarray) -> None:
    """Warn unless `(systems, [d,] N)` clouds of the larger size agree much better."""
    small, large = (
        a.reshape(len(a), -1, a.shape[-1])[:, :_MOST_COORDINATES] for a in (small, large)
    )
    centre = small.mean(axis=(0, 2), dtype=float)[:, None]
    unit = np.abs(small - centre).mean(axis=(0, 2))[:, None]

    def scatter(x: np.ndarray) -> np.ndarray:
        """The variance between systems of each coordinate's characteristic function."""
        x = ((x[..., :8192] - centre) / np.where(unit > 0, unit, np.inf)).astype(np.float32)
        waves = [f(k * x).mean(axis=-1) for k in _WAVES.tolist() for f in (np.cos, np.sin)]
        return np.var(waves, axis=1, ddof=1).sum(axis=0)

    (few, n_few), (many, n_many) = ((scatter(x), x.shape[-1]) for x in (small, large))
    stays = (many > few * (n_few / n_many) ** 0.25) & (many * min(n_many, 8192) > _AMPLIFIED)
    if stays.any():
        share = np.sqrt(many[stays] / few[stays]).max()
        warn_of_accuracy(
            f"The scatter between systems does not fall with N: with {n_many} particles it is "
            f"{share:.0%} of that with {n_few}, and should be {(n_few / n_many) ** 0.5:.0%}. The "
            "law is unstable, as a symmetric one is that may break its symmetry, and every finite "
            "system leaves it. So the value is not the limit's, and its error does not hold. "
            "Choose a shorter t1, or an x0 that leans to one side."
        )
