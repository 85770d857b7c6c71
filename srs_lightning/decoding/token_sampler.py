"""The token sampler, which picks each sequence's next token and records its log-probability and KL."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from srs_lightning.decoding.look_ahead import Continuation, look_ahead, read_after_looking_ahead
from srs_lightning.decoding.sampling import Sampling, best_token
from srs_lightning.decoding.sequences import DecodeContext, SamplingParams, SequenceState
from srs_lightning.engine.launching import Launcher, later, upload
from srs_lightning.engine.tree import Tree
from srs_lightning.errors import SRSError, require_positive, require_within
from srs_lightning.models.policy import Policy
from srs_lightning.prompts.prompt import Prompt

_ROWS_AT_ONCE = 32  # on a CPU, so that a chunk's logits stay in the processor's cache
_FORCING_MARGIN = 40  # a token whose logit gains this much on all others is not steered toward, but forced


class TokenSampler:
    """Picks the tokens of one batch from the base policy's logits, and records each token's log-probability and KL.

    A guide's subclass overrides `adjust`, from which it may call `prompt_of`, `look_ahead` and `force`.
    """

    def __init__(self, context: DecodeContext) -> None:
        self._decode_context = context
        self.policy, self.params, self.requests, self.runner = context
        self._recorded: list[SequenceState] = []
        self._stats: list[Tensor] = []
        self._hidden_states: dict[int, Tensor] = {}  # by row, for the sequences that `adjust` has in hand
        self._has_looked_ahead = False
        self._graph = _graph_of(context)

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
        if self._graph and type(self) is TokenSampler:
            return self._pick_in_one_graph(sequences, hidden, *self._graph)
        size = _ROWS_AT_ONCE if hidden.is_cpu else len(sequences)
        parts = [self._pick(sequences[at : at + size], hidden[at : at + size]) for at in range(0, len(sequences), size)]
        return torch.cat(parts).tolist(), None

    def read(self, sequences: list[SequenceState]) -> Tensor:
        """The policy's hidden state at each sequence's last token: (sequences, width)."""
        if self._has_looked_ahead:
            return read_after_looking_ahead(self._decode_context, sequences)
        return self.runner.read(self.trees(sequences))

    def _pick_in_one_graph(
        self, sequences: list[SequenceState], hidden: Tensor, launcher: Launcher, logits: partial
    ) -> tuple[list[int], Tensor]:
        noise = self.params.noise([sequence.stream for sequence in sequences], self.policy.projection.vocabulary_size)
        advance = self.runner.advance(self.trees(sequences), launcher)
        results = launcher.run(later(_plain_step, logits, advance, self.params, hidden, noise))
        tokens, stats, next_hidden = (result[: len(sequences)] for result in results)
        self._keep_stats(sequences, stats)
        return tokens.tolist(), next_hidden

    def _pick(self, sequences: list[SequenceState], hidden: Tensor) -> Tensor:
        logits = self.policy.logits(hidden)  # (sequences, vocabulary)
        is_base = type(self).adjust is TokenSampler.adjust
        scores = logits if is_base else self._adjusted(logits, sequences, hidden)
        tokens = self.draw(scores, sequences)
        if forced := {index: sequence.forced.popleft() for index, sequence in enumerate(sequences) if sequence.forced}:
            if unknown := [token for token in forced.values() if not 0 <= token < logits.shape[-1]]:
                raise SRSError(f"the policy {self.policy.name} has no token {unknown[0]}, which the guide forced")
            tokens[upload(list(forced), tokens.device)] = upload(list(forced.values()), tokens.device)
        self.record(sequences, logits, tokens, None if is_base else scores)
        return tokens

    def _adjusted(self, logits: Tensor, sequences: list[SequenceState], hidden: Tensor) -> Tensor:
        """The checked scores of `adjust`. A sequence with a forced token keeps its logits, since its KL is stated."""
        self._hidden_states = {sequence.row: state for sequence, state in zip(sequences, hidden, strict=True)}
        scores = self.adjust(logits.clone(), sequences)
        name = f"{type(self).__name__}.adjust"
        if not isinstance(scores, Tensor) or scores.shape != logits.shape:
            raise SRSError(f"{name} must return scores with the shape of its logits, {tuple(logits.shape)}")
        is_forced = upload([bool(sequence.forced) for sequence in sequences], logits.device)
        scores = torch.where(is_forced[:, None], logits, scores.nan_to_num(torch.nan, 1e30, -torch.inf))
        if not scores.amax(-1).isfinite().all():
            self.require_finite(logits.amax(-1))
            raise SRSError(f"{name} gave NaN, or −inf for every token")
        if self.params.measure_kl:
            self._mark_inexact_kl(sequences, logits, scores)
        return scores

    def _mark_inexact_kl(self, sequences: list[SequenceState], logits: Tensor, scores: Tensor) -> None:
        """Mark the sequences whose measured KL is only an upper bound, or says nothing.

        It is a bound if the scores depend on the draws of a look-ahead. Where the scores force a token, it is that
        token's whole surprisal, however little the guide really departs from the base policy, so it counts as unknown.
        """
        base_margin, margin = (-values.topk(2).values.diff()[:, 0] for values in (logits, scores))  # (sequences,)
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
        if self._recorded:
            stats = torch.cat(self._stats).cpu()
            self.require_finite(stats[:, 0])
            for sequence, (log_prob, deviates, *divergence) in zip(self._recorded, stats.tolist(), strict=True):
                sequence.record(log_prob, bool(deviates), *divergence)

    def draw(self, scores: Tensor, sequences: list[SequenceState]) -> Tensor:
        return self.params.draw(scores, [sequence.stream for sequence in sequences])

    def record(self, sequences: list[SequenceState], logits: Tensor, tokens: Tensor, scores: Tensor | None) -> None:
        """Record the statistics of tokens drawn by `scores`. None means the base policy's own `logits`."""
        self._keep_stats(sequences, _statistics(self.params, logits, tokens, scores))

    def _keep_stats(self, sequences: list[SequenceState], stats: Tensor) -> None:
        """The statistics stay on the device until `finish`, so that the host need not wait for them."""
        self._recorded += sequences
        self._stats.append(stats)

    def require_finite(self, values: Tensor | np.ndarray) -> None:
        if not np.isfinite(values.cpu().numpy() if isinstance(values, Tensor) else values).all():
            raise SRSError(f"the policy {self.policy.name} gave NaN logits: try the dtype float32 or bfloat16")


def _graph_of(context: DecodeContext) -> tuple[Launcher, partial] | None:
    """If the policy's steps can be one graph: what runs them, and the tensor code from hidden states to logits."""
    policy, launcher = context.policy, context.runner.launcher
    if launcher is None or not launcher.is_graph or type(policy).logits is not Policy.logits:
        return None
    logits = policy.projection.as_tensor_code()
    return None if logits is None else (launcher, logits)


def _plain_step(
    logits_of: Callable[[Tensor], Tensor],
    advance: Callable[[Tensor], Tensor],
    params: SamplingParams,
    hidden: Tensor,  # (sequences, width)
    noise: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """A step of the base policy: the next tokens, their statistics, and the hidden states at them."""
    logits = logits_of(hidden)
    tokens = params.choose(logits, noise)
    return tokens, _statistics(params, logits, tokens, None), advance(tokens)


def _statistics(params: SamplingParams, logits: Tensor, tokens: Tensor, scores: Tensor | None) -> Tensor:
    """Each token's log-probability, whether it deviates, and if asked its KL and log-ratio: (tokens, 2 or 4)."""
    log_probs = logits.log_softmax(-1)
    stats = [log_probs.gather(-1, tokens[:, None])[:, 0], tokens != best_token(logits)]
    if params.measure_kl and scores is None and not (params.sampling and params.sampling.cuts):
        stats += [torch.zeros_like(tokens)] * 2
    elif params.measure_kl:
        stats += kl_and_log_ratio(params.sampling, logits if scores is None else scores, log_probs, tokens)
    return torch.stack([column.float() for column in stats], -1)


def kl_and_log_ratio(sampling: Sampling | None, scores: Tensor, base: Tensor, choice: Tensor) -> list[Tensor]:
    """The KL of sampling by `scores` from the log-probabilities `base`, and the log-ratio at `choice`.

    Both sides are taken at the sampling temperature.
    """
    if sampling and sampling.temperature != 1:
        base = (base / sampling.temperature).log_softmax(-1)
    log_probs = sampling.log_probs(scores) if sampling else scores.log_softmax(-1)
    ratios = (log_probs - base).nan_to_num_(0, neginf=0)  # a token that cannot be drawn adds nothing
    probs = log_probs.softmax(-1)  # a CPU's exp is several times as slow at −inf
    return [probs.mul_(ratios).sum(-1).clamp(min=0), ratios.gather(-1, choice[:, None])[:, 0]]
