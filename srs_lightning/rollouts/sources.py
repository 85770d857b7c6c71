"""Where rollouts come from: the policy's own samples, or responses that were sampled elsewhere."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple, Protocol

from srs_lightning.decoding.generation import sample_groups
from srs_lightning.decoding.sequences import Generation, SamplingParams
from srs_lightning.decoding.steer import Steer
from srs_lightning.errors import SRSError
from srs_lightning.files import digest
from srs_lightning.models.policy import Policy
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.prompts.replies import Response
from srs_lightning.rollouts.experiment import Experiment


class Source(Protocol):
    """Gives a rollout store its responses.

    Attributes:
        batch_size: How many prompts it should be given at once, if there are so many.
    """

    batch_size: int

    def identity(self) -> Any:
        """This source's part of the store's key: all that determines the responses, but the policy and prompts."""

    def most_tokens(self, prompt: Prompt) -> int:
        """An upper bound on the tokens of a prompt's responses."""

    def responses(self, prompts: Sequence[Prompt]) -> list[list[Generation]]:
        """Each prompt's responses, with their hidden states."""


class Steering(NamedTuple):
    """The Steer guide that samples a round, a digest of its head for the store's key, and the round's seed."""

    guide: Steer
    key: str
    seed: int


class Sampled:
    """`samples` responses to each prompt from the local policy, steered if `steering` is given."""

    def __init__(
        self, experiment: Experiment, samples: int, params: SamplingParams, steering: Steering | None = None
    ) -> None:
        self._experiment, self._samples, self._params, self._steering = experiment, samples, params, steering
        self._seed = experiment.seed if steering is None else steering.seed
        self.batch_size = experiment.decoding.batch_size

    def identity(self) -> Any:
        params, sampling = self._params, self._params.sampling
        return {
            "samples": self._samples,
            "max_new_tokens": params.max_new_tokens,
            "sampling": sampling and asdict(sampling),
            "stop": params.stop,
            "seed": self._experiment.seed,
        } | ({} if self._steering is None else {"steered_by": self._steering.key})

    def most_tokens(self, prompt: Prompt) -> int:
        return self._samples * self._params.max_new_tokens

    def responses(self, prompts: Sequence[Prompt]) -> list[list[Generation]]:
        run = self._experiment
        params = replace(self._params, keep_states=True)
        return sample_groups(
            run.policy, prompts, self._samples, params, run.batcher, self._seed, self._steering and self._steering.guide
        )


class Imported:
    """Responses from a file. One without token ids is tokenised, and gets an end token unless it was cut off."""

    batch_size = 1  # the policy batches the responses of one shard by their tokens

    def __init__(self, policy: Policy, groups: Sequence[tuple[Prompt, Sequence[Response]]]) -> None:
        self._policy = policy
        self._given = {prompt.id: [self._generation(prompt, r) for r in responses] for prompt, responses in groups}
        self.longest = max(len(response.token_ids) for group in self._given.values() for response in group)

    def identity(self) -> Any:
        return {"imported": digest({key: [(r.text, r.token_ids) for r in group] for key, group in self._given.items()})}

    def most_tokens(self, prompt: Prompt) -> int:
        return sum(len(response.token_ids) for response in self._given[prompt.id])

    def responses(self, prompts: Sequence[Prompt]) -> list[list[Generation]]:
        contexts = [self._policy.chat.open_turn(prompt) for prompt in prompts]
        return with_states(self._policy, contexts, [self._given[prompt.id] for prompt in prompts])

    def _generation(self, prompt: Prompt, response: Response) -> Generation:
        chat, detokenizer = self._policy.chat, self._policy.detokenizer
        tokens = list(response.token_ids or chat.encode_text(response.text))
        is_known = all(0 <= token < self._policy.files.config.get_text_config().vocab_size for token in tokens)
        spells_the_text = is_known and detokenizer.text(tokens).strip().startswith(response.text.strip("\ufffd \n"))
        if response.token_ids and not spells_the_text:
            raise SRSError(f"a response to prompt {prompt.id} has token ids that the policy does not read as its text")
        end = closing_token(self._policy)
        if response.finished is not False and end is not None and detokenizer.without_end(tokens) == tokens:
            tokens.append(end)
        if not tokens:
            raise SRSError(f"a response to prompt {prompt.id} has no tokens")
        return Generation(response.text, tokens, finished=response.finished is not False)


def with_states(
    policy: Policy, contexts: Sequence[list[int]], groups: Sequence[Sequence[Generation]]
) -> list[list[Generation]]:
    """Each context's responses, with the policy's hidden states at their tokens from a teacher-forced pass."""
    sequences = [ids + response.token_ids for ids, group in zip(contexts, groups, strict=True) for response in group]
    lengths = [len(response.token_ids) for group in groups for response in group]
    states = iter(policy.backbone.recompute(sequences, lengths))  # (tokens, width) for each response
    return [[replace(response, states=next(states).cpu()) for response in group] for group in groups]


def closing_token(policy: Policy) -> int | None:
    """The token with which the policy ends a response."""
    return next((token for token in (policy.chat.turn_end(), policy.tokenizer.eos_token_id) if token is not None), None)
