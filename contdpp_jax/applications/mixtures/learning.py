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
from contdpp_jax.numerics.roots import choose
from contdpp_jax.plumbing.module import static
from contdpp_jax.plumbing.transforms import materialised


class State(NamedTuple):
    """The unknowns that a chain carries from one sweep to the next."""

    components: Components
    level: Array  # The index of the repulsion γ² in ``Repulsion.values``.
    rate: Array  # Ψ: a covariance is inverse Wishart(freedom, Ψ).


class LearningChain(Chain):
    """A chain whose components lie in ``capacity`` slots, some of which may be empty.

    Attributes:
        columns: The ``(d, n)`` standardised data, with one row of the data in each column.
        is_row: ``(n,)`` flags, false for the padding that lets data sets of similar size share a
            compilation.
        prior: The prior of one component. Its Wishart rate is the first value of Ψ.
        rate_prior: The prior on Ψ, or None to hold Ψ at its first value.
        repulsion: The DPP prior on the means, their number and γ².
        concentration: The parameter of the weights' Dirichlet prior.
        capacity: The number K of slots.
        is_full: Whether the number of components is fixed at ``capacity``.
    """

    columns: Array
    is_row: Array
    prior: Prior
    rate_prior: Wishart | None
    repulsion: Repulsion
    concentration: Array
    capacity: int = static()
    is_full: bool = static()

    def elements(self) -> int:
        return self.columns.size + self.capacity * (self.capacity + len(self.columns) ** 2)

    def updates(self) -> int:
        usual_size = 8  # A typical number of components, for estimating the work in a sweep.
        return usual_size * (self.capacity if self.is_full else usual_size)

    def start(self, seed: Array) -> State:
        """Narrow components on rows that are far apart, as k-means++ picks them."""
        size = self.capacity
        uniforms = noise.uniforms(seed, 0, (size + 1,))
        least, most = 2, 12  # Chains start apart, with any number of components in this range.
        count = size if self.is_full else least + uniforms[-1] * (most - least + 1) - 1

        def pick(gaps: Array, uniform: Array) -> tuple[Array, Array]:
            row = self.columns[:, choose(uniform, gaps)]
            return jnp.minimum(gaps, squares(self.columns - row[:, None])), row

        widest = jnp.where(self.is_row, squares(jnp.ptp(self.columns, axis=1)[:, None]), 0)
        means = lax.scan(pick, widest, uniforms[:-1])[1]
        log_weights = jnp.where(jnp.arange(size, dtype=means.dtype) < count, 0, -jnp.inf)
        law = self.prior.precision
        narrow = Gaussian.of(means[0], law.rate / law.freedom)
        roots = jnp.tile(narrow.root[None], (size, 1, 1))
        log_dets = jnp.full(size, narrow.log_det)
        components = Components(log_weights.astype(means.dtype), means, roots, log_dets)
        return State(components, jnp.int32(0), self.prior.precision.rate)

    def step(self, seed: Array, state: State) -> tuple[State, SweepInfo]:
        seeds = noise.words(materialised(seed), 0, (6, 2))
        # The components move to the first slots, so that loops over them can stop early.
        order = jnp.argsort(~state.components.present, stable=True)
        components = jax.tree.map(lambda a: a[order], state.components)
        level = state.level
        prior = self._given(state.rate)
        # Padding gets a label past the last slot, so that no component counts it.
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
        """Split NumPy ``draws`` into the components and the pair (repulsions, variance scales)."""
        return draws.components, (np.asarray(self.repulsion.values)[draws.level], draws.rate / 2)

    def _given(self, rate: Array) -> Prior:
        """The prior of one component, given Ψ = ``rate``."""
        return self.prior._replace(precision=self.prior.precision._replace(rate=rate))

    def _labels(self, seed: Array, prior: Prior, components: Components) -> Array:
        """Draw the ``(n,)`` components of the rows, in memory linear in n.

        The components are visited one by one. Each takes a row from the earlier ones with its share
        of the odds so far, whose sum is ``total`` · exp(``peak``). What is left of a uniform after
        a choice is uniform again, and serves for the next choice.
        """

        def offer(j: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            labels, uniforms, peak, total = state
            logs = prior.log_likelihood(_one(components, j), self.columns)
            logs += components.log_weights[j]
            ratio = jnp.exp(-jnp.abs(logs - peak))
            is_peak = logs > peak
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
        """A Metropolis move that adds or removes a component with no rows.

        Only the mean of a new component is drawn here. ``_updated`` then draws its weight and its
        covariance.
        """
        coin, which, test = noise.uniforms(seed, 0, (3,))
        normals = noise.normals(seed, 1, self.prior.loc.shape)
        present = components.present
        is_birth = coin < 0.5
        empty = (present & (counts == 0)).astype(coin.dtype)
        slot = jnp.where(is_birth, jnp.argmin(present).astype(jnp.int32), choose(which, empty))
        born = self.prior.loc + jnp.sqrt(self.prior.variances) * normals
        x = jnp.where(is_birth, born, components.means[slot])
        trial = means.tried(x[None], slot).pick(0)

        # ``size`` leaves out the component at x. The ratio is that of a birth from this size.
        size = present.sum(dtype=jnp.int32) - (~is_birth).astype(jnp.int32)
        table = self.repulsion.table[level]
        rows = counts.sum(dtype=coin.dtype)
        log_ratio = (
            table[size + 1]
            - table[size]
            + jnp.log(trial.residual / (empty.sum() + is_birth.astype(coin.dtype)))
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
        changed_means = means.replaced(slot, trial, is_birth)
        return _either(accepted, (changed, changed_means), (components, means))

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
        """Update every component, given the rows' ``labels``.

        Covariances and weights are Gibbs draws. A mean is proposed from its posterior without
        repulsion, and accepted by the ratio of its residual to the old mean's.
        """
        present = components.present

        def update(j: Array, state: tuple[Components, Means]) -> tuple[Components, Means]:
            components, current_means = state
            old = components.means[j]
            bits = noise.words(seed, -1 - j, (3,))
            new = prior.conditional(bits[:2], Moments.of(self.columns, labels == j), old)
            both = current_means.tried(jnp.stack([old, new.mean]), j)
            is_kept = streams.to_uniform(bits[2]) * both.residual[0] < both.residual[1]
            mean = both.pick(is_kept.astype(jnp.int32))
            new = new._replace(mean=mean.embedded.points)
            components = _put(components, j, components.log_weights[j], new)
            return components, current_means.replaced(j, mean, present[j])

        start = components, means
        components = lax.fori_loop(jnp.int32(0), slots_used(present), update, start)[0]
        logs = streams.log_gammas(seed, self.concentration + counts.astype(self.columns.dtype))
        log_weights = jax.nn.log_softmax(jnp.where(present, logs, -jnp.inf))
        return components._replace(log_weights=log_weights)

    def _rate(self, seed: Array, components: Components, rate: Array) -> Array:
        """Draw Ψ given the covariances, if it is learned.

        Ψ follows the narrowest components, so that no gap or outlier sets it.
        """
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
        """Take a random-walk Metropolis step on the grid of γ².

        Returns:
            The new state, and its log density as ``Repulsion.among`` gives it.
        """
        stride = 12  # The standard deviation of a step, in levels of the grid.
        count = len(self.repulsion.values)
        step, test = noise.uniforms(seed, 0, (2,))
        level = state.level + jnp.round(stride * streams.to_normal(step)).astype(jnp.int32)
        is_off_grid = (level < 0) | (level >= count)
        levels = jnp.stack([state.level, jnp.where(is_off_grid, state.level, level)])
        means = state.components.means
        present = state.components.present
        logs = jax.vmap(lambda level: self.repulsion.among(level, means, present)[1])(levels)
        chosen = (jnp.log(test) < logs[1] - logs[0]).astype(jnp.int32)
        return state._replace(level=levels[chosen]), logs[chosen]

    def _split_or_merge(
        self, seed: Array, state: State, log_repulsion: Array, labels: Array, counts: Array
    ) -> tuple[State, Array]:
        """A reversible jump that splits slot i into slots i and j, or merges those two into i.

        The labels of their rows are summed out of the acceptance ratio, and drawn again afterwards.
        ``log_repulsion`` is the log density of ``state`` as ``Repulsion.among`` gives it.

        Returns:
            The new state, and the ``(K,)`` counts of rows in its components.
        """
        coin, kind, first, second, test = noise.uniforms(seed, -1, (5,))
        old = state.components
        prior = self._given(state.rate)
        is_split = coin < 0.5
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
        split = _put(old, i, log_pair[0], sides.part(1))
        split = _put(split, j, log_pair[1], sides.part(2))
        merged = _put(old, i, log_weight, sides.part(0))
        merged = merged._replace(log_weights=merged.log_weights.at[j].set(-jnp.inf))
        new = _either(is_split, split, merged)

        # Each term of the ratio compares the split state with the merged one. In order, they are
        # the likelihood, the components' prior, the weights' prior with its Jacobian, the choice of
        # slots, and the proposal.
        logs = sides.log_joint(prior, self.columns)
        size = merged.present.sum(dtype=jnp.int32)
        log_both = jnp.logaddexp(logs[1], logs[2])
        priors = jax.vmap(prior.log_density)(sides.parts)
        count = size.astype(coin.dtype)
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

        # After a split some of the rows move to slot j. After a merge they are all in slot i.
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
    """The Gaussian in slot ``j``, without its weight."""
    return Gaussian(*(a[j] for a in components[1:]))


def _put(components: Components, j: Array, log_weight: Array, one: Gaussian) -> Components:
    """``components``, with this weight and this Gaussian in slot ``j``."""
    values = (log_weight, *one)
    return Components(*(a.at[j].set(b) for a, b in zip(components, values, strict=True)))


def _either(condition: Array, yes: Any, no: Any) -> Any:
    """Select between two pytrees by a scalar ``condition``, which is computed only once."""
    condition = materialised(condition.astype(jnp.int32)) > 0
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
