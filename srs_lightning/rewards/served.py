"""A reward model that vLLM serves."""

from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from srs_lightning.errors import SRSError
from srs_lightning.models.loading import deferred_loading
from srs_lightning.models.server import KEY_VARIABLE, Server
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.classifier import RewardModel
from srs_lightning.rewards.identity import UNSTATED
from srs_lightning.rewards.reward import Reward

_TEXTS_PER_REQUEST = 16


class ServedReward(Reward):
    """A sequence classifier behind `vllm serve NAME --runner pooling`. It is sent the tokens that RewardModel reads.

    Args:
        name: Its hub id or folder, for its tokenizer and chat template. No weights are loaded here.
        server: The server's address.
        model: The server's name for it, if that is not like `name`.
        concurrency: The most requests in flight.
        timeout: The seconds that one request may take.
        retries: How often a request that fails is sent again.
        version: Any text that you change whenever the served weights do. We cannot see them, so without it every
            command has the responses scored again.
        api_key_env: The name of the environment variable that holds this server's key.
        **options: How it reads an exchange: the arguments of `RewardModel`, such as `label` and `format`.
    """

    def __init__(
        self,
        name: str | Path,
        server: str,
        model: str | None = None,
        concurrency: int = 32,
        timeout: float = 600.0,
        retries: int = 6,
        version: str | None = None,
        api_key_env: str = KEY_VARIABLE,
        **options: Any,
    ) -> None:
        self._server = Server(server, concurrency, timeout, retries, api_key_env)
        self._given_model, self._version = model, version
        with deferred_loading():
            self._reader = RewardModel(name, **options)

    @property
    def name(self) -> str:
        return self._reader.name

    def identity(self) -> Any:
        return ["served", self._given_model, self._reader.identity(), self._version or UNSTATED]

    def also_reads(self, prompt: Prompt) -> Any:
        return self._reader.also_reads(prompt)

    def fits(self, prompt: Prompt, new_tokens: int) -> bool:
        return self._reader.fits(prompt, new_tokens)

    def follow_policy(self, continues_text: bool) -> None:
        self._reader.follow_policy(continues_text)

    def compute(self, prompts: list[Prompt], responses: list[str]) -> Tensor:
        inputs = [self._reader.encode(prompt, response) for prompt, response in zip(prompts, responses, strict=True)]
        if any(any(encoded.get("token_type_ids", ())) for encoded in inputs):
            raise SRSError(f"{self.name!r} reads token types, which a server cannot be sent: use it as a RewardModel")
        sequences = [encoded["input_ids"] for encoded in inputs]
        batches = [sequences[at : at + _TEXTS_PER_REQUEST] for at in range(0, len(sequences), _TEXTS_PER_REQUEST)]
        replies = self._server.map(partial(self._classify, self._model), batches)
        with self._server.reading(f"a score for each label of {self.name!r}"):
            return self._reader.from_logits(torch.cat(replies))

    @cached_property
    def _model(self) -> str:
        """The server's name for the model, once the server has shown that it gives raw logits."""
        if (model := self._given_model or self._server.model_like(self.name)) is None:
            names = list(self._server.models())
            raise SRSError(f"{self._server} has {names!s:.300}, not {self.name!r}. If one of them is it, set model")
        trial = [self._reader.chat.encode_text("a b")]
        raw, activated = (self._classify(model, trial, use_activation) for use_activation in (False, True))
        is_always_activated = raw.equal(activated) and raw.min() >= 0 and raw.max() <= 1
        if is_always_activated and self._reader.files.config.problem_type != "regression":
            raise SRSError(f"{self._server} gives probabilities, not rewards: it must heed use_activation")
        return model

    def _classify(self, model: str, sequences: list[list[int]], use_activation: bool = False) -> Tensor:
        """The logits, or with `use_activation` the probabilities: (sequences, labels)."""
        request = {"model": model, "input": sequences, "add_special_tokens": False, "use_activation": use_activation}
        reply = self._server.post("/classify", request)
        with self._server.reading(f"a score for each text from {self.name!r}"):
            rows = {row["index"]: row["probs"] for row in reply["data"]}
            return torch.tensor([rows[index] for index in range(len(sequences))], dtype=torch.float64)
