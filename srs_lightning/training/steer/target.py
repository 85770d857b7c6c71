"""The distribution that the student learns, target ∝ base · exp(tilt · value), and batches of examples of it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.engine.last_mlp import Forwards
from srs_lightning.models.policy import Policy
from srs_lightning.training.steer.sampling import Shard
from srs_lightning.training.steer.values import Values

TOKENS_A_BATCH = 256
_NEARLY_ALL = 0.9
_FOCUS = 0.5  # the share of a batch that is drawn where the target differs most from the base
_MOST_SHIFT = 10.0  # of a logit, up or down
_SHARDS_A_BATCH, _RANDOM_TOKENS = 4, 256
_SHARPENINGS = [step / 50 for step in range(16)]
_HELD_OUT_EVERY = 8  # prompts


class Batch(NamedTuple):
    """Some steps of decoding. Logits are computed for `tokens` alone, since the output layer is most of the cost.

    Attributes:
        states: The states before the last MLP: (rows, width).
        tokens: Every row's candidates, and some other tokens: (tokens,).
        shifts: What the target adds to the base's logits: (rows, tokens).
        is_held: The tokens whose probabilities the target leaves as they are: (tokens,).
        sharpening: The target also multiplies the base's log-probabilities by 1 plus this.
    """

    states: Tensor
    tokens: Tensor
    shifts: Tensor
    is_held: Tensor
    sharpening: float

    def log_probs(self, policy: Policy, forwards: Forwards | None = None) -> Tensor:
        """Of the policy, with `forwards` in place of its last MLP's layers: (rows, tokens)."""
        hidden = policy.last_mlp(self.states, forwards)
        return policy.projection.among(hidden, self.tokens).to(self.shifts.device).log_softmax(-1)

    def target(self, base: Tensor) -> Tensor:
        """The target's log-probabilities, from the base's."""
        return tilted(base, self.shifts.float() + self.sharpening * base, self.is_held)


def tilted(log_probs: Tensor, shifts: Tensor, is_held: Tensor) -> Tensor:
    """The target's log-probabilities from the base's. The tokens that are not held share what they had."""
    before, after = (each.masked_fill(is_held, -1e9).logsumexp(-1, True) for each in (log_probs, log_probs + shifts))
    return torch.where(is_held, log_probs, log_probs + shifts + before - after)


class Target:
    """Chooses the tilt for these values, and draws batches.

    Args:
        shards: The samples of all rounds so far.
        values: Their values.
        kl: The most nats a token by which the target may differ from the base.
        held: Tokens that keep their probabilities. Holding the end tokens keeps the length of responses.

    Attributes:
        tilt: The least that wins nearly all that can be won within `kl`. It is 0 if nothing can.
        sharpening: As in `Batch`. It is 0 until `keep_fluency` is called.
    """

    def __init__(self, shards: Sequence[Shard], values: Values, kl: float, held: Sequence[int]) -> None:
        self._shards, self._values, self._held = shards, values, torch.tensor(held, dtype=torch.long)
        self.sharpening = 0.0
        largest = max(each.nan_to_num().abs().max().item() for each in (values.table, *values.scored) if each.numel())
        # A wide range of tilts is tried on a few shards. The gain is the rise in the expected value of a step.
        tilts = 0.1 * 1.25 ** torch.arange(40) / (largest or 1)
        spread = range(0, len(shards), -(-len(shards) // 8))
        gains, kls = torch.cat([self._gain_and_kl(index, tilts) for index in spread], -1).mean(-1)
        gains = gains * (kls <= max(kl, kls[0]))
        self.tilt = tilts[gains >= _NEARLY_ALL * gains.max()][0].item() if gains.max() > 1e-6 * largest > 0 else 0.0
        self._divergences = [self._gain_and_kl(index, [self.tilt])[1, 0].clamp(min=0) for index in range(len(shards))]
        prompts = [shard.owners.repeat_interleave(shard.lengths) for shard in shards]
        self._is_held_out = [owners % _HELD_OUT_EVERY == _HELD_OUT_EVERY - 1 for owners in prompts]

    def batch(self, seed: int, ranks: Ranks, held_out: bool = False) -> Batch:
        """This rank's rows of the batch with that seed. One prompt in eight is `held_out`, if there are that many."""
        generator = torch.Generator().manual_seed(seed)
        masks = self._is_held_out
        masks = masks if held_out and any(map(torch.any, masks)) else [~mask for mask in masks]
        # A batch reads few files, so that memory does not grow with the store.
        usable = torch.tensor([float(mask.any()) for mask in masks])
        chosen = usable.multinomial(min(_SHARDS_A_BATCH, int(usable.sum())), generator=generator).tolist()
        mask, kl = (torch.cat([each[index] for index in chosen]) for each in (masks, self._divergences))
        weights = mask * ((1 - _FOCUS) * kl[mask].mean() + _FOCUS * kl + 1e-12)
        drawn = weights.multinomial(TOKENS_A_BATCH, replacement=True, generator=generator)
        parts, start = [], 0
        for index in chosen:
            rows = drawn[(start <= drawn) & (drawn < start + len(masks[index]))] - start
            shard, start = self._shards[index], start + len(masks[index])
            parts.append((shard.states(rows), shard.candidates()[0][rows], self._values.scored[index][rows]))
        states, candidates, scored = map(torch.cat, zip(*parts, strict=True))
        others = torch.randint(len(self._values.table), (_RANDOM_TOKENS,), generator=generator)
        tokens = torch.cat([candidates.flatten(), others]).unique()
        values = self._values.table[tokens].repeat(len(states), 1)
        rows, columns = scored.isfinite().nonzero().T
        values[rows, torch.searchsorted(tokens, candidates[rows, columns])] = scored[rows, columns]
        own = slice(ranks.rank, None, ranks.size)
        return Batch(
            states[own],
            tokens,
            (self.tilt * values[own]).clamp(-_MOST_SHIFT, _MOST_SHIFT),
            torch.isin(tokens, self._held),
            self.sharpening,
        )

    @torch.no_grad()
    def keep_fluency(self, policy: Policy) -> None:
        """Tilting lifts unlikely tokens. Sharpen the target until its samples are as likely as the base's own."""
        batch = self.batch(0, Ranks())
        base = batch.log_probs(policy)
        for sharpening in _SHARPENINGS:
            self.sharpening, target = sharpening, batch._replace(sharpening=sharpening).target(base)
            if ((target.exp() - base.exp()) * base).sum(-1).mean() > -1e-3:
                return

    def _gain_and_kl(self, index: int, tilts: Sequence[float] | Tensor) -> Tensor:
        """Of the target at each step of a shard, among its candidates: (2, tilts, rows)."""
        (tokens, probs), scored = self._shards[index].candidates(), self._values.scored[index]
        values, width = self._values.table[tokens], scored.shape[1]
        values[:, :width] = torch.where(scored.isfinite(), scored, values[:, :width])
        base, is_held, found = (probs + 1e-30).log().log_softmax(-1), torch.isin(tokens, self._held), []
        for tilt in tilts:
            target = tilted(base, (tilt * values).clamp(-_MOST_SHIFT, _MOST_SHIFT), is_held)
            gain = ((target.exp() - base.exp()) * values).sum(-1)
            found.append(torch.stack([gain, (target.exp() * (target - base)).sum(-1)]))
        return torch.stack(found, 1)
