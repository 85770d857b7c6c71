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
_SHARDS_A_BATCH = 4  # a batch reads few files, so that memory does not grow with the store
_RANDOM_TOKENS = 256  # these join a batch's candidates, so that the rest of the vocabulary is trained too
_SHARDS_FOR_TILT = 8
_SHARE_OF_GAIN = 0.9
_MAX_SHIFT = 10.0  # of a logit, up or down
_TEMPERATURES = [1 - step / 100 for step in range(26)]
_NLL_TOLERANCE = 0.01
_HELD_OUT_EVERY = 8  # prompts


class Batch(NamedTuple):
    """Some steps of decoding. Logits are computed for `tokens` alone, since the output layer is most of the cost.

    Attributes:
        states: The states before the last MLP: (rows, width).
        tokens: Every row's candidates, and some other tokens: (tokens,).
        shifts: What the target adds to the base's logits: (rows, tokens).
        is_held: The tokens whose probabilities the target leaves as they are: (tokens,).
        temperature: Divides the base's logits, before the shifts are added.
    """

    states: Tensor
    tokens: Tensor
    shifts: Tensor
    is_held: Tensor
    temperature: float

    def log_probs(self, policy: Policy, forwards: Forwards | None = None) -> Tensor:
        """The policy's log-probabilities, with `forwards` in place of its last MLP's layers: (rows, tokens)."""
        hidden = policy.last_mlp(self.states, forwards)
        return policy.projection.among(hidden, self.tokens).to(self.shifts.device).log_softmax(-1)

    def target(self, base: Tensor) -> Tensor:
        """The target's log-probabilities, from the base's."""
        return renormalised(base / self.temperature + self.shifts.float(), base, self.is_held)


def renormalised(logits: Tensor, base: Tensor, is_held: Tensor) -> Tensor:
    """Log-probabilities in which the held tokens are as in `base`, and the others share the rest by `logits`."""
    rest = base.masked_fill(is_held, -1e9).logsumexp(-1, keepdim=True)
    return torch.where(is_held, base, logits.masked_fill(is_held, -1e9).log_softmax(-1) + rest)


class Target:
    """Chooses the tilt for these values, and draws batches.

    Args:
        shards: The samples of all rounds so far.
        values: Their values.
        kl: The most nats a token by which the target may differ from the base.
        held: Tokens that keep their probabilities. Holding the end tokens keeps the length of responses.

    Attributes:
        tilt: The least that wins nearly all the value that can be won within `kl`. It is 0 if none can.
        temperature: As in `Batch`. It is 1 until `keep_fluency` is called.
    """

    def __init__(self, shards: Sequence[Shard], values: Values, kl: float, held: Sequence[int]) -> None:
        self._shards, self._values, self._held = shards, values, torch.tensor(held, dtype=torch.long)
        self.tilt, self.temperature = self._choose_tilt(kl), 1.0
        prompt_of_rows = [shard.owners.repeat_interleave(shard.lengths) for shard in shards]
        self._is_held_out = [prompts % _HELD_OUT_EVERY == _HELD_OUT_EVERY - 1 for prompts in prompt_of_rows]

    def batch(self, seed: int, ranks: Ranks, held_out: bool = False) -> Batch:
        """This rank's rows of the batch with that seed. One prompt in eight is `held_out`, if there are that many."""
        generator = torch.Generator().manual_seed(seed)
        parts = [
            (
                self._shards[index].states(rows),
                self._shards[index].candidates(rows)[0],
                self._values.scored[index][rows],
            )
            for index, rows in self._draw_rows(generator, held_out).items()
        ]
        states, candidates, scored = map(torch.cat, zip(*parts, strict=True))
        others = torch.randint(len(self._values.table), (_RANDOM_TOKENS,), generator=generator)
        tokens = torch.cat([candidates.flatten(), others]).unique()
        values = self._values.table[tokens].repeat(len(states), 1)  # (rows, tokens)
        rows, columns = scored.isfinite().nonzero().T
        values[rows, torch.searchsorted(tokens, candidates[rows, columns])] = scored[rows, columns]
        share = slice(ranks.rank, None, ranks.size)
        shifts = _shifts(values[share], self.tilt)
        return Batch(states[share], tokens, shifts, torch.isin(tokens, self._held), self.temperature)

    @torch.no_grad()
    def keep_fluency(self, policy: Policy) -> None:
        """Tilting lifts unlikely tokens. Lower the temperature until the base finds the target as fluent as itself."""
        batches = [self.batch(seed, Ranks()) for seed in range(4)]
        bases = [batch.log_probs(policy) for batch in batches]
        for temperature in _TEMPERATURES:
            self.temperature = temperature
            added_nll = [
                ((base.exp() - batch._replace(temperature=temperature).target(base).exp()) * base).sum(-1)
                for batch, base in zip(batches, bases, strict=True)
            ]
            if torch.cat(added_nll).mean() < _NLL_TOLERANCE:
                return

    def _draw_rows(self, generator: torch.Generator, held_out: bool) -> dict[int, Tensor]:
        """Rows of a few shards, by the index of the shard. Every row of those shards is as likely."""
        masks = self._is_held_out
        masks = masks if held_out and any(map(torch.any, masks)) else [~mask for mask in masks]
        shuffled = torch.randperm(len(masks), generator=generator).tolist()
        chosen = [index for index in shuffled if masks[index].any()][:_SHARDS_A_BATCH]
        places = torch.cat([torch.cartesian_prod(torch.tensor([i]), masks[i].nonzero()[:, 0]) for i in chosen])
        shards, rows = places[torch.randint(len(places), (TOKENS_A_BATCH,), generator=generator)].T
        return {index: rows[shards == index] for index in chosen}

    def _choose_tilt(self, kl: float) -> float:
        """Try a wide range of tilts on a few shards."""
        tables = (self._values.table, *self._values.scored)
        largest = max(table.nan_to_num().abs().max().item() for table in tables if table.numel())
        tilts = 0.1 * 1.25 ** torch.arange(40) / (largest or 1)
        spread = range(0, len(self._shards), -(-len(self._shards) // _SHARDS_FOR_TILT))
        gains, kls = torch.cat([self._gain_and_kl(index, tilts) for index in spread], -1).mean(-1)  # (tilts,) each
        gains[1:] *= kls[1:] <= kl  # the least tilt is always allowed
        if not gains.max() > 1e-6 * largest > 0:
            return 0.0
        return tilts[gains >= _SHARE_OF_GAIN * gains.max()][0].item()

    def _gain_and_kl(self, index: int, tilts: Tensor) -> Tensor:
        """The rise in expected value and the KL at each step of a shard, among its candidates: (2, tilts, rows)."""
        (tokens, probs), scored = self._shards[index].candidates(), self._values.scored[index]
        values, width = self._values.table[tokens], scored.shape[1]  # (rows, candidates)
        values[:, :width] = torch.where(scored.isfinite(), scored, values[:, :width])
        base, is_held = (probs + 1e-30).log().log_softmax(-1), torch.isin(tokens, self._held)
        gains, kls = [], []
        for tilt in tilts.tolist():
            target = renormalised(base + _shifts(values, tilt), base, is_held)
            gains.append(((target.exp() - base.exp()) * values).sum(-1))
            kls.append((target.exp() * (target - base)).sum(-1))
        return torch.stack([torch.stack(gains), torch.stack(kls)])


def _shifts(values: Tensor, tilt: float) -> Tensor:
    return (tilt * values).clamp(-_MAX_SHIFT, _MAX_SHIFT)
