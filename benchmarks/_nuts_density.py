"""The default Gaussian model as one log density for NUTS, in several exact forms.

The density is written once, for JAX and for PyTensor. The flat intercept is always integrated out, and with
more rows than columns the data enter only through their cross-products.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from _workloads import Workload
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from numpyro.infer.util import log_density

import grasp_numpyro as grasp
from grasp_numpyro._model.laws import BetaPrimeLaw


class Backend(NamedTuple):
    """An array module, and the functions whose names differ between modules."""

    xp: Any
    softplus: Callable[..., Any]
    gammaln: Callable[..., Any]
    cholesky: Callable[..., Any]
    solve_triangular: Callable[..., Any]
    stop_gradient: Callable[..., Any]


JAX = Backend(jnp, jax.nn.softplus, gammaln, jnp.linalg.cholesky, solve_triangular, jax.lax.stop_gradient)


class Density:
    """The posterior of `fit`'s default model as a function of one unconstrained vector.

    Args:
        data: The rows. They are standardised here.
        form: `"<coefficients>-<scales>"`. The coefficients are `sampled` (non-centred), or `integrated` out
            with σ and drawn afterwards. The log variances are `centred`, `standardised` by their law's
            centre and tail widths, or `split` as LogBetaPrime(a + 1, b + 1) − E₁/a + E₂/b.
    """

    def __init__(self, data: Workload, form: str) -> None:
        self.coefficients, self.scales = form.split("-")
        self.X, self.y = ((part - part.mean(axis=0)) / part.std(axis=0) for part in data[:2])
        self.groups = data.groups
        self.rows, self.columns = self.X.shape
        self.sets = int(data.groups.max()) + 2
        # The last set of shapes governs the group scales, which follow the local ones.
        self.owner = np.r_[data.groups, np.full(self.sets - 1, self.sets - 1)]
        self.tall = self.rows > self.columns
        if self.tall:
            self.gram, self.xty = self.X.T @ self.X, self.X.T @ self.y
        sizes = {"log_tau": 1, "log_a": self.sets, "log_b": self.sets, "u": len(self.owner)}
        if self.scales == "split":
            sizes |= {"log_e1": len(self.owner), "log_e2": len(self.owner)}
        if self.coefficients == "sampled":
            sizes |= {"log_sigma": 1, "z": self.columns}
        ends = np.cumsum(list(sizes.values())).tolist()
        self.slices = {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}
        self.size = ends[-1]

    def start(self, seed: int) -> np.ndarray:
        """A point near the origin, with τ small enough for the prior to explain no more than all of y."""
        theta = np.random.default_rng(seed).uniform(-0.5, 0.5, self.size)
        theta[self.slices["log_tau"]] -= math.log(self.columns)
        return theta

    def _parts(self, theta: Any) -> dict[str, Any]:
        return {name: theta[where] for name, where in self.slices.items()}

    def _log_variances(self, part: dict[str, Any], ops: Backend) -> tuple[Any, Any]:
        """The log variances, and the log density of what they are made from, given the shapes."""
        xp, owner, u = ops.xp, self.owner, part["u"]
        a, b = xp.exp(part["log_a"]), xp.exp(part["log_b"])

        def log_beta_prime(x: Any, a: Any, b: Any) -> Any:
            normaliser = ops.gammaln(a) + ops.gammaln(b) - ops.gammaln(a + b)
            return -xp.sum(a[owner] * ops.softplus(-x) + b[owner] * ops.softplus(x) + normaliser[owner])

        if self.scales == "centred":
            return u, log_beta_prime(u, a, b)
        if self.scales == "standardised":
            bulk = 1 / (a + 0.4) + 1 / (b + 0.4)
            left, right = xp.sqrt(bulk + 1 / a**2)[owner], xp.sqrt(bulk + 1 / b**2)[owner]
            up = ops.softplus(u)
            x = xp.log((a + 0.4) / (b + 0.4))[owner] + right * up - left * (up - u)
            slope = right * xp.exp(u - up) + left * xp.exp(-up)
            return x, log_beta_prime(x, a, b) + xp.sum(xp.log(slope))
        width = xp.sqrt(1 / (a + 0.5) + 1 / (b + 0.5))
        core = xp.log((a + 1) / (b + 1))[owner] + width[owner] * u
        e1, e2 = xp.exp(part["log_e1"]), xp.exp(part["log_e2"])
        rest = xp.sum(xp.log(width)[owner] + part["log_e1"] - e1 + part["log_e2"] - e2)
        return core - e1 / a[owner] + e2 / b[owner], log_beta_prime(core, a + 1, b + 1) + rest

    def _log_sd(self, part: dict[str, Any], x: Any) -> Any:
        return part["log_tau"][0] + (x[: self.columns] + x[self.columns + self.groups]) / 2

    def _conditional(self, sd: Any, ops: Backend) -> tuple[Any, Any, Any]:
        """The inverse factor of z's precision, the mean of σz, and the sum of squares that is left."""
        identity = np.eye(self.columns)
        factor = ops.cholesky(identity + sd[:, None] * self.gram * sd[None, :])
        inverse = ops.solve_triangular(factor, identity, lower=True)
        half = inverse @ (sd * self.xty)
        return inverse, half @ inverse, self.rows - half @ half

    def log_prob(self, theta: Any, ops: Backend = JAX) -> Any:
        xp, part, freedom = ops.xp, self._parts(theta), self.rows - 1
        x, total = self._log_variances(part, ops)
        half_cauchy = theta[: self.slices["log_b"].stop]
        total += xp.sum(half_cauchy - ops.softplus(2 * half_cauchy))
        log_sd = self._log_sd(part, x)
        if self.coefficients == "integrated":
            # The gradient in closed form is cheaper than differentiating the factorisation.
            fixed = ops.stop_gradient(log_sd)
            inverse, mean, squares = self._conditional(xp.exp(fixed), ops)
            slope = xp.sum(inverse**2, axis=0) - 1 + freedom * mean**2 / squares
            value = xp.sum(xp.log(xp.diagonal(inverse))) - freedom / 2 * xp.log(squares)
            return total + value + xp.sum(slope * (log_sd - fixed))
        log_sigma, z = part["log_sigma"][0], part["z"]
        beta = xp.exp(log_sigma + log_sd) * z
        if self.tall:
            squares = self.rows + beta @ (self.gram @ beta - 2 * self.xty)
        else:
            squares = xp.sum((self.y - self.X @ beta) ** 2)
        return total - (z @ z + squares * xp.exp(-2 * log_sigma)) / 2 - freedom * log_sigma

    def variables(self, theta: Any, noise: Any, chi_square: Any) -> dict[str, Any]:
        """The model's variables. The integrated form draws β and σ from the normal and χ² numbers given."""
        part = self._parts(theta)
        x, _ = self._log_variances(part, JAX)
        sd, a, b = jnp.exp(self._log_sd(part, x)), jnp.exp(part["log_a"]), jnp.exp(part["log_b"])
        if self.coefficients == "integrated":
            inverse, mean, squares = self._conditional(sd, JAX)
            sigma = jnp.sqrt(squares / chi_square)
            z = mean / sigma + noise @ inverse
        else:
            sigma, z = jnp.exp(part["log_sigma"][0]), part["z"]
        return {
            "beta": sigma * sd * z,
            "z": z,
            "sigma": sigma,
            "tau": jnp.exp(part["log_tau"][0]),
            "log_lambda": x[: self.columns] / 2,
            "log_delta": x[self.columns :] / 2,
            "a_local": a[:-1],
            "b_local": b[:-1],
            "a_group": a[-1],
            "b_group": b[-1],
        }

    def _reference(self, theta: Any) -> Any:
        """`log_prob` up to a constant, from the package's own model and automatic Jacobians."""
        part, noise = self._parts(theta), np.linspace(-1, 1, self.columns)
        values = self.variables(theta, noise, float(self.rows))
        sites = {name: value for name, value in values.items() if name != "beta"} | {"intercept": 0.0}
        total = log_density(grasp.regression, (self.X, self.y), {"groups": self.groups}, sites)[0]
        # Integrating the intercept out of centred data leaves a factor σ.
        total += jnp.log(values["sigma"]) + theta[: self.slices["log_b"].stop].sum()

        ones = jnp.ones_like(part["u"])
        x, slope = jax.jvp(lambda u: self._log_variances(part | {"u": u}, JAX)[0], (part["u"],), (ones,))
        total += jnp.log(slope).sum()
        if self.scales == "split":
            # The joint law of the three pieces replaces the law of their sum.
            a, b, e1, e2 = (jnp.exp(part[name]) for name in ("log_a", "log_b", "log_e1", "log_e2"))
            a, b, law = a[self.owner], b[self.owner], BetaPrimeLaw()
            pieces = law.log_prob(x + e1 / a - e2 / b, a + 1, b + 1) + jnp.log(e1 * e2) - e1 - e2
            total += jnp.sum(pieces - law.log_prob(x, a, b))
        total += jnp.log(values["sigma"])
        if self.coefficients == "integrated":
            # Divide by the density of (log σ, z) given the rest, which at fixed noise is ∝ √|precision|.
            sd = jnp.exp(self._log_sd(part, x))
            total -= jnp.linalg.slogdet(np.eye(self.columns) + jnp.outer(sd, sd) * self.gram)[1] / 2
        return total

    def check(self, value_and_gradient: Callable[[np.ndarray], Any]) -> None:
        """Raise unless a compiled density and its gradient are those of `grasp.regression`."""
        reference = jax.jit(self._reference)
        points = [self.start(seed) for seed in range(4)]
        found = [value_and_gradient(point) for point in points]
        gaps = [float(value - reference(point)) for point, (value, _) in zip(points, found, strict=True)]
        step = 1e-5 * (points[1] - points[2])
        rise = float(reference(points[0] + step) - reference(points[0] - step)) / 2
        if not (np.ptp(gaps) < 1e-6 and math.isclose(found[0][1] @ step, rise, rel_tol=1e-4)):
            raise RuntimeError(f"The form {self.coefficients}-{self.scales} is not the package's model.")
