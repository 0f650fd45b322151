"""The check of the moves that integrate out every coefficient, which change the scales alone."""

import jax
import numpy as np
from engine_steps import MIXED, SIGMA, Regression, only
from invariance import assert_invariant

from grasp_numpyro._sampler import engine
from grasp_numpyro._sampler.shared import Shared
from grasp_numpyro._sampler.slab import Slab
from grasp_numpyro._sampler.solvers import Wide


class Marginal(Regression):
    """Under a slab, two pairs of coefficients each share a column, as they do under latent overlap."""

    def __init__(self, *names, rows=9, slab=False, sigma_is_free=False, **options):
        super().__init__(*names, rows=rows, **options)
        self.dof = float(rows) if sigma_is_free else None
        self.row, self.weight = np.arange(self.size), np.zeros(self.size)
        if slab:
            self.row[[3, 2]] = 0, 1
            self.design = self.design[:, self.row]
            self.weight = np.where(self.row % 4 < 2, 0.4 * np.linalg.norm(self.design, axis=0), 0)
        self.slab = Slab(self.row, self.weight) if slab else None
        self.system = Shared(Wide.of(self.design), self.row)
        # Uneven odds leave their correction more to do.
        self.relevance = self.relevance**6

    def variances(self, scales):
        """The prior variance of each column's coefficient, and the slab's factor in the scales' density."""
        parts = np.exp(self.log_snr(scales)) * (SIGMA / self.system.norms) ** 2
        total = parts @ (self.row[:, None] == np.arange(self.size))
        narrowing = 1 / (1 + self.weight**2 * np.asarray(total))
        return total * narrowing, np.sqrt(narrowing.prod(axis=1))

    def draw(self, rng, count):
        batches = []
        while sum(len(y) for _, y in batches) < count:
            (scales, z), _ = self.draw_with_data(rng, count)
            variances, factor = self.variances(scales)
            y = rng.normal((np.sqrt(variances) * z) @ self.design.T, SIGMA)
            if self.dof:
                # With σ integrated out, only the direction of the target is data.
                y /= np.linalg.norm(y, axis=1, keepdims=True)
            kept = rng.uniform(size=count) < factor
            batches.append(jax.tree.map(lambda x, kept=kept: x[kept], (scales, y)))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *batches)

    def marginal_features(self, scales, y):
        found = self.features((scales, np.zeros((len(y), self.size))), None)
        # Larger variances are not moved, and would leave the covariance singular in floating point.
        variances = np.minimum(self.variances(scales)[0], 1e8 / self.system.norms**2)
        covariance = SIGMA**2 * np.eye(y.shape[1]) + (self.design * variances[:, None]) @ self.design.T
        return found | {
            "misfit": np.sum(y * np.linalg.solve(covariance, y[..., None])[..., 0], axis=1),
            "determinant": np.linalg.slogdet(covariance)[1],
            "columns on": np.sum(np.tanh(found["log_snr"]), axis=1),
        }

    def check_birth_and_death(self):
        schedule = only(passes=0, block_size=1, birth_death=40, collapsed=MIXED)

        def move(key, scales, y):
            system = engine.with_slab(self.system.given(y).arrays(SIGMA), self.slab)
            z = np.zeros(self.size)
            return engine.sweep(key, schedule, self.stack, scales, z, system, self.relevance, dof=self.dof)[0]

        assert_invariant(self.draw, move, self.marginal_features, repeats=1)
