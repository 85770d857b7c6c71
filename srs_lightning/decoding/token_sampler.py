"""The token sampler, which picks each sequence's next token and records its log-probability and KL."""

from collections.abc import Sequence

import torch
from torch import Tensor

from srs_lightning.decoding.look_ahead import Continuation, look_ahead, read_after_looking_ahead
from srs_lightning.decoding.sampling import best_token
from srs_lightning.decoding.sequences import DecodeContext, SequenceState
from srs_lightning.engine.transfers import upload
from srs_lightning.engine.tree import Tree
from srs_lightning.errors import SRSError, require_positive, require_within
from srs_lightning.prompts.prompt import Prompt

_ROWS_AT_ONCE = 32  # on a CPU, so that a chunk's logits stay in the processor's cache
_FORCING_MARGIN = 40  # logits. A token that gains this much on all others is not steered toward, but forced


class TokenSampler:
    """Picks the tokens of one batch from the base policy's logits, and records each token's log-probability and KL.

    A guide's subclass overrides `adjust`, from which it may call `prompt_of`, `look_ahead` and `force`.
    """

    def __init__(self, context: DecodeContext) -> None:
        self.policy, self.params, self.requests, self.runner = self._decode_context = context
        self._noted: list[SequenceState] = []
        self._stats: list[Tensor] = []
        self._hidden_states: dict[int, Tensor] = {}  # by row, for the sequences that `adjust` has in hand
        self._has_looked_ahead = False

    def adjust(self, logits: Tensor, sequences: list[SequenceState]) -> Tensor:
        """The scores to pick the next tokens by. They and the base policy's `logits` are (sequences, vocabulary)."""
        return logits

    def prompt_of(self, sequence: SequenceState) -> Prompt:
        return self.requests[sequence.row].prompt

    def look_ahead(
        self,
        sequences: Sequence[SequenceState],
        samples: int,
        tokens: int,
        first_tokens: Tensor | Sequence[Sequence[int]] | None = None,
    ) -> list[list[Continuation]]:
        """Let the base policy continue each sequence several times, on trial. The responses stay as they are.

        The continuations share the sequence's KV cache, and are decoded as the run's responses are: greedily, or
        sampled. Each ends early where the response would.

        Args:
            sequences: Any of those that `adjust` was given.
            samples: How many continuations each gets.
            tokens: The most tokens in a continuation.
            first_tokens: The token that each continuation begins with: (sequences, samples). By default it is drawn.
        """
        require_positive(samples=samples, tokens=tokens)
        if not sequences:
            return []
        if any(len(self.requests[sequence.row].seeds) > 1 for sequence in sequences):
            raise SRSError("a guide that looks ahead needs a KV cache row for each sample: leave shares_rows false")
        first = None if first_tokens is None else torch.as_tensor(first_tokens)
        if first is not None and first.shape != (len(sequences), samples):
            raise SRSError(f"first_tokens has the shape {tuple(first.shape)}, not {(len(sequences), samples)}")
        self._has_looked_ahead = True
        hidden = torch.stack([self._hidden_states[sequence.row] for sequence in sequences])
        given = None if first is None else first.flatten().tolist()
        return look_ahead(self._decode_context, sequences, hidden, samples, tokens, given)

    def force(
        self, sequence: SequenceState, token_ids: Sequence[int], kl: float | None = None, kl_bound: float | None = None
    ) -> None:
        """Make these the sequence's next tokens, whatever the scores. They wait in `sequence.forced`.

        Only the guide knows how it came by them, so it states the KL from the base policy that this choice spends, in
        nats: `kl` if that is exact, or else an upper bound as `kl_bound`. With neither, the response has no KL.
        """
        require_within(0, kl=kl, kl_bound=kl_bound)
        sequence.forced.extend(map(int, token_ids))
        if not self.params.measure_kl:
            return
        if kl is not None:
            sequence.add_kl(kl)
        elif kl_bound is not None:
            sequence.add_kl(kl_bound)
            sequence.result.kl_is_bound = True
        else:
            sequence.add_kl()

    def pick(self, sequences: list[SequenceState], hidden: Tensor) -> tuple[list[int], Tensor | None]:
        """The next tokens, and the policy's hidden states at them if the sampler has computed those already."""
        size = _ROWS_AT_ONCE if hidden.is_cpu else len(sequences)
        parts = [self._pick(sequences[at : at + size], hidden[at : at + size]) for at in range(0, len(sequences), size)]
        return torch.cat(parts).tolist(), None

    def read(self, sequences: list[SequenceState]) -> Tensor:
        """The policy's hidden state at each sequence's last token: (sequences, width)."""
        if self._has_looked_ahead:
            return read_after_looking_ahead(self._decode_context, sequences)
        return self.runner.read(self.trees(sequences))

    def _pick(self, sequences: list[SequenceState], hidden: Tensor) -> Tensor:
        logits, sampling = self.policy.logits(hidden), self.params.sampling
        is_base = type(self).adjust is TokenSampler.adjust
        scores = logits if is_base else self._adjusted(logits, sequences, hidden)
        tokens = self.draw(scores, sequences)
        if forced := {index: each.forced.popleft() for index, each in enumerate(sequences) if each.forced}:
            if unknown := [token for token in forced.values() if not 0 <= token < logits.shape[-1]]:
                raise SRSError(f"the policy {self.policy.name} has no token {unknown[0]}, which the guide forced")
            tokens[upload(list(forced), tokens.device)] = upload(list(forced.values()), tokens.device)
        self.note(sequences, logits, tokens, None if is_base and not (sampling and sampling.cuts) else scores)
        return tokens

    def _adjusted(self, logits: Tensor, sequences: list[SequenceState], hidden: Tensor) -> Tensor:
        """The checked scores of `adjust`. A sequence with a forced token keeps its logits, since its KL is stated."""
        self._hidden_states = {sequence.row: state for sequence, state in zip(sequences, hidden, strict=True)}
        scores, name = self.adjust(logits.clone(), sequences), f"{type(self).__name__}.adjust"
        if not isinstance(scores, Tensor) or scores.shape != logits.shape:
            raise SRSError(f"{name} must return scores with the shape of its logits, {tuple(logits.shape)}")
        is_forced = upload([bool(sequence.forced) for sequence in sequences], logits.device)
        scores = torch.where(is_forced[:, None], logits, scores.nan_to_num(torch.nan, 1e30, -torch.inf))
        if not scores.amax(-1).isfinite().all():
            self.require_finite(logits.amax(-1))
            raise SRSError(f"{name} gave NaN, or −inf for every token")
        if self.params.measure_kl:
            self._qualify_kl(sequences, logits, scores)
        return scores

    def _qualify_kl(self, sequences: list[SequenceState], logits: Tensor, scores: Tensor) -> None:
        """A step's KL is measured given all that its scores rest on, such as the draws of a look-ahead.

        That makes it an upper bound. Where the scores force a token, it is that token's whole surprisal, however little
        the guide really departs from the base policy, and so tells nothing.
        """
        base_margin, margin = (-each.topk(2).values.diff()[:, 0] for each in (logits, scores))
        is_forcing, is_changed = margin > base_margin + _FORCING_MARGIN, (scores != logits).any(-1)
        for sequence, forces, changes in zip(sequences, is_forcing.tolist(), is_changed.tolist(), strict=True):
            if forces:
                sequence.add_kl()
            elif changes and self._has_looked_ahead and self.params.sampling:
                sequence.result.kl_is_bound = True

    def trees(self, sequences: list[SequenceState]) -> dict[int, Tree]:
        """The responses so far. A prompt's responses are branches of its one KV cache row."""
        trees: dict[int, Tree] = {}
        for sequence in sequences:
            if sequence.row not in trees:
                trees[sequence.row] = Tree(self.requests[sequence.row].tokens, {})
            trees[sequence.row].branches[sequence.sample] = sequence.result.token_ids
        return trees

    def finish(self) -> None:
        """Copy the recorded statistics to the host and into the results, after the last step."""
        if self._noted:
            stats = torch.cat(self._stats).cpu()
            self.require_finite(stats[:, 0])
            for sequence, (log_prob, deviates, *divergence) in zip(self._noted, stats.tolist(), strict=True):
                sequence.note(log_prob, bool(deviates), *divergence)

    def draw(self, scores: Tensor, sequences: list[SequenceState]) -> Tensor:
        sampling = self.params.sampling
        if sampling and self.params.keep_choices:
            for sequence, likely, chances in zip(sequences, *sampling.likeliest(scores), strict=True):
                sequence.choices.append((likely, chances))
        return self.params.draw(scores, [sequence.stream for sequence in sequences])

    def tempered(self, log_probs: Tensor) -> Tensor:
        """The base policy's log-probabilities at the sampling temperature."""
        temperature = self.params.sampling.temperature if self.params.sampling else 1
        return log_probs if temperature == 1 else (log_probs / temperature).log_softmax(-1)

    def kl_and_log_ratio(self, scores: Tensor, base: Tensor, choice: Tensor) -> list[Tensor]:
        """The KL of sampling by `scores` from the log-probabilities `base`, and the log-ratio at `choice`."""
        ours = self.params.sampling.log_probs(scores) if self.params.sampling else scores.log_softmax(-1)
        ratios = (ours - base).nan_to_num_(0, neginf=0)  # where ours is −inf
        probs = ours.softmax(-1)  # a CPU's exp is several times as slow at −inf
        return [probs.mul_(ratios).sum(-1).clamp(min=0), ratios.gather(-1, choice[:, None])[:, 0]]

    def note(self, sequences: list[SequenceState], logits: Tensor, tokens: Tensor, scores: Tensor | None) -> None:
        """Record the statistics of tokens drawn by `scores`. None means the base policy's own distribution."""
        log_probs = logits.log_softmax(-1)
        stats = [log_probs.gather(-1, tokens[:, None])[:, 0], tokens != best_token(logits)]
        if self.params.measure_kl and scores is None:
            stats += [torch.zeros_like(tokens)] * 2
        elif self.params.measure_kl and scores is not None:
            stats += self.kl_and_log_ratio(scores, self.tempered(log_probs), tokens)
        self.record(sequences, stats)

    def record(self, sequences: list[SequenceState], stats: list[Tensor]) -> None:
        """Buffer the arguments of `SequenceState.note` on the device until `finish`, to avoid a sync."""
        self._noted += sequences
        self._stats.append(torch.stack([column.float() for column in stats], -1))

    def require_finite(self, values: Tensor) -> None:
        if not values.isfinite().all():
            raise SRSError(f"the policy {self.policy.name} gave NaN logits: try the dtype float32 or bfloat16")
