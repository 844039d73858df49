"""The sampler of a mixture that learns its size, its components' scale, or its repulsion.

A sweep labels the rows, and then updates everything else given the labels. As in Beraha, Argiento,
Møller and Guglielmi (2022), components that hold no row are born and die as points of the DPP.
Here the weights are integrated out of that move, so it needs no auxiliary variable. Such births
seldom land on a group that is narrow beside the data's range, so a split or merge ends each sweep.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from contdpp_jax.applications.mixtures import noise
from contdpp_jax.applications.mixtures.components import Components, SweepInfo
from contdpp_jax.applications.mixtures.gaussians import (
    Gaussian,
    Moments,
    Prior,
    Wishart,
    squares,
    times,
)
from contdpp_jax.applications.mixtures.repulsion import Means, Repulsion, slots_used
from contdpp_jax.applications.mixtures.splitting import (
    Fitted,
    Sides,
    draw_matched,
    log_matched_ratio,
)
from contdpp_jax.execution.lane import Chain
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.module import static
from contdpp_jax.numerics.roots import choose
from contdpp_jax.numerics.transforms import materialised

_FIRST_SIZES = 2, 12  # Chains start apart, with any number of components in this range.
_STRIDE = 12  # The standard deviation of a step of the repulsion, on its grid.
_USUAL_SIZE = 8  # For judging the work in a sweep.


class State(NamedTuple):
    components: Components
    level: Array  # Of the repulsion, on its grid.
    rate: Array  # Ψ: a covariance is inverse Wishart(freedom, Ψ).


class LearningChain(Chain):
    """``columns`` is ``(d, n)``. Ψ starts as in ``prior``, and stays with no ``rate_prior``."""

    columns: Array
    is_row: Array  # False for padding, which lets near counts of rows share a compilation.
    prior: Prior
    rate_prior: Wishart | None
    repulsion: Repulsion
    concentration: Array
    capacity: int = static()
    is_full: bool = static()  # Whether the size is always the capacity.

    def elements(self) -> int:
        return self.columns.size + self.capacity * (self.capacity + len(self.columns) ** 2)

    def updates(self) -> int:
        return _USUAL_SIZE * (self.capacity if self.is_full else _USUAL_SIZE)

    def start(self, seed: Array) -> State:
        """Narrow components on rows that are far apart, as k-means++ picks them."""
        size = self.capacity
        uniforms = noise.uniforms(seed, 0, (size + 1,))
        least, most = _FIRST_SIZES
        count = size if self.is_full else least + uniforms[-1] * (most - least + 1) - 1

        def pick(gaps: Array, uniform: Array) -> tuple[Array, Array]:
            row = self.columns[:, choose(uniform, gaps)]
            return jnp.minimum(gaps, squares(self.columns - row[:, None])), row

        widest = jnp.where(self.is_row, squares(jnp.ptp(self.columns, axis=1)[:, None]), 0)
        means = lax.scan(pick, widest, uniforms[:-1])[1]
        log_weights = jnp.where(jnp.arange(size, dtype=means.dtype) < count, 0, -jnp.inf)
        law = self.prior.precision
        narrow = Gaussian.of(means[0], law.rate / law.freedom)
        roots, log_dets = jnp.tile(narrow.root[None], (size, 1, 1)), jnp.full(size, narrow.log_det)
        components = Components(log_weights.astype(means.dtype), means, roots, log_dets)
        return State(components, jnp.int32(0), self.prior.precision.rate)

    def step(self, seed: Array, state: State) -> tuple[State, SweepInfo]:
        seeds = noise.words(materialised(seed), 0, (6, 2))
        order = jnp.argsort(~state.components.present, stable=True)
        components, level = jax.tree.map(lambda a: a[order], state.components), state.level
        prior = self._given(state.rate)
        labels = jnp.where(self.is_row, self._labels(seeds[0], prior, components), self.capacity)
        counts = jnp.zeros(self.capacity, jnp.int32).at[labels].add(1, mode="drop")
        means = self.repulsion.among(level, components.means, components.present)[0]
        if not self.is_full:
            components, means = self._birth_or_death(seeds[1], components, means, level, counts)
        components = self._updated(seeds[2], prior, components, means, labels, counts)
        state = State(components, level, self._rate(seeds[3], components, state.rate))
        state, log_repulsion = self._moved_repulsion(seeds[4], state)
        if not self.is_full:
            state, counts = self._split_or_merge(seeds[5], state, log_repulsion, labels, counts)
        return state, SweepInfo(counts)

    def parts(self, draws: State) -> tuple[Components, tuple[Any, Any]]:
        """Of NumPy draws: the components, and each draw's repulsion and variance scale."""
        return draws.components, (np.asarray(self.repulsion.values)[draws.level], draws.rate / 2)

    def _given(self, rate: Array) -> Prior:
        return self.prior._replace(precision=self.prior.precision._replace(rate=rate))

    def _labels(self, seed: Array, prior: Prior, components: Components) -> Array:
        """Each component in turn may take a row from the earlier ones, so memory is linear in n.

        What is left of a uniform after a choice is uniform again, and serves for the next.
        """

        def offer(j: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            labels, uniforms, peak, total = state
            logs = prior.log_likelihood(_one(components, j), self.columns)
            logs += components.log_weights[j]
            ratio, is_peak = jnp.exp(-jnp.abs(logs - peak)), logs > peak
            total = jnp.where(is_peak, total * ratio + 1, total + ratio)
            chance = jnp.where(is_peak, 1, ratio) / total
            takes = uniforms <= chance
            uniforms = jnp.where(takes, uniforms, uniforms - chance)
            uniforms /= jnp.where(takes, chance, 1 - chance)
            return jnp.where(takes, j, labels), uniforms, jnp.maximum(peak, logs), total

        uniforms = noise.uniforms(seed, 0, self.columns.shape[1:])
        zeros = jnp.zeros_like(uniforms)
        start = zeros.astype(jnp.int32), uniforms, zeros - jnp.inf, zeros
        return lax.fori_loop(jnp.int32(0), slots_used(components.present), offer, start)[0]

    def _birth_or_death(
        self, seed: Array, components: Components, means: Means, level: Array, counts: Array
    ) -> tuple[Components, Means]:
        """Of a component with no rows. ``_updated`` then draws its weight and its covariance."""
        coin, which, test = noise.uniforms(seed, 0, (3,))
        normals = noise.normals(seed, 1, self.prior.loc.shape)
        present, is_birth = components.present, coin < 0.5
        empty = (present & (counts == 0)).astype(coin.dtype)
        slot = jnp.where(is_birth, jnp.argmin(present).astype(jnp.int32), choose(which, empty))
        born = self.prior.loc + jnp.sqrt(self.prior.variances) * normals
        x = jnp.where(is_birth, born, components.means[slot])
        others = means.without(slot)

        size = present.sum(dtype=jnp.int32) - (~is_birth).astype(jnp.int32)  # Without it.
        table, rows = self.repulsion.table[level], counts.sum(dtype=coin.dtype)
        log_ratio = (
            table[size + 1]
            - table[size]
            + jnp.log(others.residual(x) / (empty.sum() + is_birth.astype(coin.dtype)))
            + self._log_growth(size, 0)
            - self._log_growth(size, rows)
        )
        accepted = jnp.log(test) < jnp.where(is_birth, log_ratio, -log_ratio)
        accepted &= is_birth | (empty.sum() > 0)
        log_weight = jnp.where(is_birth, 0, -jnp.inf).astype(x.dtype)
        changed = components._replace(
            log_weights=components.log_weights.at[slot].set(log_weight),
            means=components.means.at[slot].set(x),
        )
        return _either(
            accepted, (changed, others.placed(x, slot, is_birth)[0]), (components, means)
        )

    def _log_growth(self, size: Array, rows: Array | int) -> Array:
        """The change in log Γ(size · concentration + rows) when one is added to ``size``."""
        total = size.astype(self.concentration.dtype) * self.concentration + rows
        return materialised(gammaln(total + self.concentration) - gammaln(total))

    def _updated(
        self,
        seed: Array,
        prior: Prior,
        components: Components,
        means: Means,
        labels: Array,
        counts: Array,
    ) -> Components:
        """Covariances and weights by Gibbs. A mean is proposed without repulsion, then tested."""
        present = components.present

        def update(j: Array, state: tuple[Components, Means]) -> tuple[Components, Means]:
            components, others, old = state[0], state[1].without(j), state[0].means[j]
            bits = noise.words(seed, -1 - j, (3,))
            new = prior.conditional(bits[:2], Moments.of(self.columns, labels == j), old)
            is_kept = streams.to_uniform(bits[2]) * others.residual(old) < others.residual(new.mean)
            new = new._replace(mean=jnp.where(is_kept, new.mean, old))
            components = _put(components, j, components.log_weights[j], new)
            return components, others.placed(new.mean, j, present[j])[0]

        start = components, means
        components = lax.fori_loop(jnp.int32(0), slots_used(present), update, start)[0]
        logs = streams.log_gammas(seed, self.concentration + counts.astype(self.columns.dtype))
        return components._replace(
            log_weights=jax.nn.log_softmax(jnp.where(present, logs, -jnp.inf))
        )

    def _rate(self, seed: Array, components: Components, rate: Array) -> Array:
        """Ψ given the covariances. It follows the narrowest, so that no gap or outlier sets it."""
        if self.rate_prior is None:
            return rate
        roots = jnp.where(components.present[:, None, None], components.roots, 0)
        size = components.present.sum(dtype=rate.dtype)
        law = Wishart(
            self.rate_prior.freedom + size * self.prior.precision.freedom,
            self.rate_prior.rate + jnp.einsum("kia,kja->ij", roots, roots),
        )
        root = law.draw(seed)[0]
        return times(root, root.T)

    def _moved_repulsion(self, seed: Array, state: State) -> tuple[State, Array]:
        """A Metropolis step; and the new state's log density under ``Repulsion``."""
        count, (step, test) = len(self.repulsion.values), noise.uniforms(seed, 0, (2,))
        level = state.level + jnp.round(_STRIDE * streams.to_normal(step)).astype(jnp.int32)
        levels = jnp.stack(
            [state.level, jnp.where((level < 0) | (level >= count), state.level, level)]
        )
        means, present = state.components.means, state.components.present
        logs = jax.vmap(lambda level: self.repulsion.among(level, means, present)[1])(levels)
        chosen = (jnp.log(test) < logs[1] - logs[0]).astype(jnp.int32)
        return state._replace(level=levels[chosen]), logs[chosen]

    def _split_or_merge(
        self, seed: Array, state: State, log_repulsion: Array, labels: Array, counts: Array
    ) -> tuple[State, Array]:
        """Slot i becomes i and j, or the reverse, with their rows' labels summed out."""
        coin, kind, first, second, test = noise.uniforms(seed, -1, (5,))
        old, prior, is_split = state.components, self._given(state.rate), coin < 0.5
        i = choose(first, old.present.astype(coin.dtype))
        free = jnp.argmin(old.present).astype(jnp.int32)
        j = jnp.where(is_split, free, choose(second, _partners(old, i)))
        among = (labels == i) | (labels == j)
        log_pair = jnp.stack([old.log_weights[i], old.log_weights[j]])
        log_weight = jnp.logaddexp(*log_pair)

        sides = Sides(_one(old, jnp.stack([i, i, j])), log_pair - log_weight)
        fitted = Fitted.of(seed, prior, self.columns, among, self.concentration)
        drawn = _either(kind < 0.5, fitted.draw(seed), draw_matched(seed, sides))
        sides = sides.completed(drawn, is_split)
        log_pair = log_weight + sides.log_shares
        split = _put(_put(old, i, log_pair[0], sides.part(1)), j, log_pair[1], sides.part(2))
        merged = _put(old, i, log_weight, sides.part(0))
        merged = merged._replace(log_weights=merged.log_weights.at[j].set(-jnp.inf))
        new = _either(is_split, split, merged)

        # Each term is of the split state over the merged one.
        logs, size = sides.log_joint(prior, self.columns), merged.present.sum(dtype=jnp.int32)
        log_both = jnp.logaddexp(logs[1], logs[2])
        priors, count = jax.vmap(prior.log_density)(sides.parts), size.astype(coin.dtype)
        log_weights = self._log_growth(size, 0) - gammaln(self.concentration) + log_weight
        log_ratio = (
            jnp.where(among, log_both - logs[0], 0).sum()
            + (priors[1] + priors[2] - priors[0])
            + (log_weights + (self.concentration - 1) * (log_pair.sum() - log_weight))
            + jnp.log(_partners(split, i)[j] * count / (count + 1))
            - jnp.where(kind < 0.5, fitted.log_ratio(sides), log_matched_ratio(sides))
        )
        change = self.repulsion.among(state.level, new.means, new.present)[1] - log_repulsion
        accepted = jnp.log(test) < change + jnp.where(is_split, log_ratio, -log_ratio)
        accepted &= jnp.where(is_split, ~old.present.all(), old.present.sum() > 1)
        accepted &= jax.vmap(Gaussian.is_resolved)(sides.parts).all()

        moves = jnp.log(noise.uniforms(seed, -2, among.shape)) < logs[2] - log_both
        moved = (moves & among & is_split).sum(dtype=jnp.int32)
        recounted = counts.at[j].set(moved).at[i].set(among.sum(dtype=jnp.int32) - moved)
        return _either(accepted, (state._replace(components=new), recounted), (state, counts))


def _partners(components: Components, i: Array) -> Array:
    """The chance that each other component is picked to merge with i. Near ones are likelier."""
    others = components.present & (jnp.arange(len(components.means), dtype=jnp.int32) != i)
    odds = jnp.where(others, 1 / (1 + _one(components, i).distances(components.means.T)), 0)
    return odds / odds.sum()


def _one(components: Components, j: Array) -> Gaussian:
    return Gaussian(*(a[j] for a in components[1:]))


def _put(components: Components, j: Array, log_weight: Array, one: Gaussian) -> Components:
    return Components(
        *(a.at[j].set(b) for a, b in zip(components, (log_weight, *one), strict=True))
    )


def _either(condition: Array, yes: Any, no: Any) -> Any:
    condition = materialised(condition.astype(jnp.int32)) > 0
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
