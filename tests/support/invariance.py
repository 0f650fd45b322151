"""Many independent draws from the joint law of parameters and data, pushed through one move.

A move that leaves the posterior unchanged leaves the joint law unchanged, so every function of parameters and
data has the same mean before and after. The draws are independent, so the error of the difference is known.
"""

from typing import NamedTuple

import jax
import numpy as np
import oracle
from agreement import assert_within_limit

import grasp_numpyro as grasp
from grasp_numpyro._model.groups import as_groups
from grasp_numpyro._model.terms import structure
from grasp_numpyro._sampler.state import Scales, Spec, set_count

COUNT = 20_000


def groups_of(hierarchy):
    """The package's form of an oracle's groups. One group of everything stands for none."""
    if len(hierarchy.members) == 1:
        return None
    members = {f"g{i}": list(group) for i, group in enumerate(hierarchy.members)}
    groups = grasp.Groups.from_members(members, overlap="latent" if hierarchy.latent else "product")
    return as_groups(groups, range(hierarchy.columns))


class Joint(NamedTuple):
    """One prior, as the package and as the oracle have it. `held` are sites that are conditioned on."""

    prior: grasp.Prior
    reference: oracle.Hierarchy
    rows: int | None = None
    held: tuple[str, ...] = ()

    @property
    def structure(self):
        """The `Spec` and the `Layout`."""
        hierarchy, layout = structure(
            self.prior, groups_of(self.reference), range(self.reference.columns), self.rows
        )
        free = frozenset(self.reference.draw(np.random.default_rng(0), 1)[0])
        return Spec(hierarchy, (free | {"z"}).difference(self.held)), layout

    def draw(self, rng, count):
        """`Scales` from the oracle's prior, and their log variances."""
        draws, log_variance = self.reference.draw(rng, count)
        spec, layout = self.structure
        fixed = spec.hierarchy.quantities()

        def get(name, size, absent):
            value = draws[name].reshape(count, -1) if name in draws else fixed.get(name) or absent
            return np.broadcast_to(value, (count, size))

        def shapes(name):
            sets = set_count(spec.level(name), layout, name)
            return np.log(np.stack([get(f"{which}_{name}", sets, 1.0) for which in "ab"], axis=1))

        levels = 2 * get("log_delta", layout.groups, 0.0), 2 * get("log_lambda", layout.parts, 0.0)
        return Scales(2 * np.log(get("tau", 1, 1.0)), *levels, shapes("group"), shapes("local")), log_variance


def scale_features(scales):
    """Each number, and the products of shapes and scales in which a stale auxiliary variable shows."""
    found = scales._asdict()
    for name in ("local", "group"):
        if (x := found[name][:, :1]).size:
            shapes = np.exp(found[f"{name}_shapes"][:, :, 0])
            found |= {f"{name} × shapes": x * shapes, f"|{name}| × shapes": abs(x) * shapes}
            found[f"spread of {name}"] = np.ptp(found[name][:, :2], axis=1) * shapes.min(axis=1)
    return found


def paired_scores(before, after):
    """z-scores of the change in the mass below three quantiles of each feature."""
    found, changed = {}, []
    for name in before:
        old, new = (np.reshape(each[name], (len(each[name]), -1)) for each in (before, after))
        assert not np.isnan(new).any(), f"{name} became NaN."
        for j in range(old.shape[1]):
            if np.ptp(old[:, j]) == 0:
                np.testing.assert_allclose(new[:, j], old[:, j], atol=1e-12, err_msg=f"{name} is fixed.")
                continue
            for level, cut in zip((0.1, 0.5, 0.9), np.quantile(old[:, j], (0.1, 0.5, 0.9)), strict=True):
                change = (new[:, j] < cut).astype(float) - (old[:, j] < cut)
                changed.append(abs(change).mean())
                found[f"{name}[{j}] below {level}"] = change.sum() / np.sqrt(max(change @ change, 1))
    assert max(changed) > 0.05, "The move hardly moves, so passing would show nothing."
    return found


def assert_invariant(draw, move, features, *, repeats=3, count=COUNT):
    """`draw(rng, count)` gives (state, data), `move(key, state, data)` a state, and `features` a dict."""

    def repeated(key, state, data):
        return jax.lax.scan(
            lambda state, key: (move(key, state, data), None), state, jax.random.split(key, repeats)
        )[0]

    compiled = jax.jit(jax.vmap(repeated))

    def scores_at(effort):
        rounds = []
        for seed in range(effort, 2 * effort):
            state, data = draw(np.random.default_rng(seed), count)
            moved = jax.tree.map(
                np.asarray, compiled(jax.random.split(jax.random.key(seed), count), state, data)
            )
            rounds.append((features(state, data), features(moved, data)))
        return paired_scores(*jax.tree.map(lambda *parts: np.concatenate(parts), *rounds))

    assert_within_limit(scores_at)
