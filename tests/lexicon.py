"""A policy whose tokens are words, and a classifier that scores texts by a known rule."""

import string
from itertools import product

import torch
from tiny_models import CHATML, random_model, template_tokenizer
from transformers import AutoModelForCausalLM

from srs_lightning import RewardModel


def early_words(text):
    return sum(word[0] < "h" for word in text.split() if word.isalpha())


def early_letters(text):
    return early_words(text) - len(text.split()) / 4


RULES = {"early letters": early_letters, "checksum": lambda text: sum(map(ord, text)) % 7}


class Lexicon(RewardModel):
    """The encoder with two labels in `folder`, in all but its scores and their gradient."""

    def __init__(self, folder: str, rule: str = "early letters"):
        super().__init__(folder, label=1, format="response")
        self.rule, self.texts = rule, []

    def identity(self):
        return self.rule

    def compute(self, prompts, responses):
        self.texts += responses
        return list(map(RULES[self.rule], responses))

    def word_values(self, exchanges, words):
        self.texts += [response for _, response in exchanges]
        return torch.tensor([[float(RULES[self.rule](word)) for word in words]] * len(exchanges))


def wordy_policy(folder):
    """Its output layer knows which words begin with an early letter."""
    letters = string.ascii_lowercase
    merges = [("Ġ", first) for first in letters] + [(f"Ġ{a}", b) for a, b in product(letters, letters)]
    tokenizer = template_tokenizer(CHATML, merges)
    model = random_model(AutoModelForCausalLM, tokenizer, tie_word_embeddings=False)
    with torch.no_grad():
        model.lm_head.weight[:, 0] = torch.tensor([early_letters(tokenizer.decode(t)) for t in range(len(tokenizer))])
        model.model.embed_tokens.weight[:, 1] = 30  # as in real models, states have a part that never changes
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder
