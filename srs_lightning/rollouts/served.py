"""Rollouts sampled by a vLLM server. The local policy gives their hidden states, in one teacher-forced pass."""

import logging
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import torch

from srs_lightning.decoding.sampling import Sampling
from srs_lightning.decoding.sequences import Generation, SamplingParams, stop_index
from srs_lightning.errors import SRSError
from srs_lightning.files import seed_from
from srs_lightning.models.server import Server
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.rollouts.sources import Sampled, Steering, closing_token, with_states

log = logging.getLogger(__name__)

_TRIAL_SAMPLES, _TRIAL_TOKENS = 8, 32
_MAX_STOPS = 4  # vLLM takes no more stop strings, so `_generation` applies the others
_MAX_LOG_PROB_GAP = 0.1  # the mean absolute difference of log-probabilities, in nats per token


class Served(Sampled):
    """Samples from a server, whose log-probabilities are checked against the local policy's.

    `model` is the server's name for the policy. By default it is looked up in the server's list of models.
    """

    def __init__(
        self,
        experiment: Experiment,
        samples: int,
        params: SamplingParams,
        server: Server,
        model: str | None = None,
        steering: Steering | None = None,
    ) -> None:
        super().__init__(experiment, samples, params, steering)
        self._policy, self._server, self._given_model = experiment.policy, server, model
        self._stop = [*params.stop, *self._policy.stop_strings]
        self.batch_size = server.concurrency
        self._has_logged_check = False

    def identity(self) -> Any:
        # A seed gives other samples on a server. Its address is left out, since it may restart on another node.
        return super().identity() | {"sampler": "server"}

    def responses(self, prompts: Sequence[Prompt]) -> list[list[Generation]]:
        contexts = [self._policy.chat.open_turn(prompt) for prompt in prompts]
        self._check_served_model(contexts[-1])  # each time, since it may restart with another model
        sampling, length = self._params.sampling or Sampling(), self._params.max_new_tokens

        def sample(index: int) -> list[dict[str, Any]]:
            # Sample i gets seed + i, so the seeds of two prompts must lie far apart.
            seed = seed_from(self._seed, prompts[index].id)
            ask = partial(
                self._choices, contexts[index], length=length, sampling=sampling, stop=self._stop[:_MAX_STOPS]
            )
            choices = ask(self._samples, seed=seed)
            if len(choices) > 1 and all(choice["token_ids"] == choices[0]["token_ids"] for choice in choices):
                # SGLang may use one seed for all n, so ask one by one. vLLM gives the same samples either way.
                choices[1:] = [ask(1, seed=seed + offset)[0] for offset in range(1, self._samples)]
            return choices

        groups = [list(map(self._generation, choices)) for choices in self._server.map(sample, range(len(prompts)))]
        return with_states(self._policy, contexts, groups)

    @cached_property
    def _model(self) -> str:
        if name := self._given_model or self._server.model_like(self._policy.name):
            return name
        if len(names := list(self._server.models())) != 1:
            raise SRSError(f"{self._server} has {len(names)} models: set data.server_model to one of {names!s:.300}")
        return names[0]

    def _check_served_model(self, context: list[int]) -> None:
        """Have the server sample a little, and compare its log-probabilities with the local policy's."""
        length = min(_TRIAL_TOKENS, self._params.max_new_tokens)
        choices = self._choices(context, _TRIAL_SAMPLES, length, Sampling(), seed=0, logprobs=1)
        drawn = [choice["token_ids"] for choice in choices]
        with self._server.reading("the log-probabilities that show which model it has"):
            served = torch.tensor([value for choice in choices for value in choice["logprobs"]["token_logprobs"]])
            served = served.view(sum(map(len, drawn)))
        states = self._policy.backbone.recompute([context + tokens[:-1] for tokens in drawn], list(map(len, drawn)))
        with torch.inference_mode():
            logits = self._policy.logits if self._steering is None else self._steering.guide.logits_of(self._policy)
            log_probs = logits(torch.cat(states)).log_softmax(-1).cpu()  # (tokens, vocabulary)
        local = log_probs.gather(-1, torch.tensor([[token] for tokens in drawn for token in tokens]))[:, 0]
        gap = (local - served).abs().mean().item()
        if not gap <= _MAX_LOG_PROB_GAP:
            raise SRSError(
                f"{self._model!r} on {self._server} is not the policy {self._policy.name!r}: their log-probabilities "
                f"differ by {gap:.2f} nats a token. Serve the same weights, and do not quantise them"
            )
        if not self._has_logged_check:
            log.info("The server's model is the policy: their log-probabilities differ by %.3f nats a token", gap)
            self._has_logged_check = True

    def _choices(
        self, context: list[int], samples: int, length: int, sampling: Sampling, **more: Any
    ) -> list[dict[str, Any]]:
        request = {  # every sampling parameter, or the checkpoint's own defaults would apply
            "model": self._model,
            "prompt": context,
            "n": samples,
            "max_tokens": length,
            "temperature": sampling.temperature,
            "top_k": sampling.top_k or -1,
            "top_p": sampling.top_p or 1.0,
            "min_p": 0.0,
            "repetition_penalty": 1.0,
            "presence_penalty": 0.0,
            "frequency_penalty": 0.0,
            "stop_token_ids": sorted(self._policy.detokenizer.end_tokens),
            "return_token_ids": True,
        }
        reply = self._server.post("/v1/completions", request | more)
        with self._server.reading("completions"):
            choices = sorted(reply["choices"], key=lambda choice: choice["index"])
            for choice in choices:
                if fault := self._fault(choice, context, length):
                    raise SRSError(f"{self._server} {fault}. Finished work is kept")
        if len(choices) != samples:
            raise SRSError(f"{self._server} gave {len(choices)} of {samples} responses: it must support `n`")
        return choices

    def _fault(self, choice: dict[str, Any], context: list[int], length: int) -> str | None:
        """What the server did wrong in this response, if anything."""
        tokens, reason = choice.get("token_ids"), choice["finish_reason"]
        if reason not in ("stop", "length"):
            return f"broke off a response, with the finish_reason {reason!r}"
        if not tokens:
            return "returns no token ids: it must support return_token_ids, as vLLM does"
        if (choice.get("prompt_token_ids") or context) != context:
            return "changed a prompt's tokens"
        size = self._policy.files.config.get_text_config().vocab_size
        if not all(isinstance(token, int) and 0 <= token < size for token in tokens):
            return f"gave token ids that the policy {self._policy.name!r} does not have, so it has another model"
        if len(tokens) > length or (reason == "length" and len(tokens) < length):
            return f"cut a response at {len(tokens)} tokens, not at {length}: check its limits on length"
        return None

    def _generation(self, choice: dict[str, Any]) -> Generation:
        """The response, cut at its end token or stop string as local decoding would cut it."""
        detokenizer, tokens = self._policy.detokenizer, choice["token_ids"]
        length = next((index + 1 for index, token in enumerate(tokens) if token in detokenizer.end_tokens), None)
        tokens = tokens[:length]
        while self._stop and stop_index(detokenizer.text(tokens[:-1]), self._stop) is not None:
            tokens = tokens[:-1]
        text = detokenizer.text(tokens)
        cut = stop_index(text, self._stop)
        has_end = cut is not None or tokens[-1] in detokenizer.end_tokens or isinstance(choice.get("stop_reason"), str)
        if not has_end and choice["finish_reason"] == "stop" and (end := closing_token(self._policy)) is not None:
            tokens, has_end = [*tokens, end], True  # some servers leave the end token out
        return Generation(text[:cut], tokens, finished=has_end)
