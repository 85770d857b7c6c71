"""What a user might write beside a config."""

from dataclasses import dataclass

from srs_lightning import Shaper


def length(prompts, responses):
    return [len(response) / 4 for response in responses]


def not_a_number(prompts, responses):
    return [float("nan")] * len(responses)


@dataclass(frozen=True)
class Rank(Shaper):
    name = "rank"
    step: float = 1.0

    def shape(self, rewards, strength, weights):
        return self.step * (rewards[..., None] > rewards[..., None, :]).sum(-1)
