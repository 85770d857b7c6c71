"""One side of the comparison with peers, in a process and an environment of its own.

    python contestant.py {ours,vllm-eager,vllm-compiled} MODEL DTYPE

It answers each line of JSON on its input with the tokens a second of that work. Unless it asks for `whole`
responses, no side stops at an end token.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from functools import cache
from typing import Any

Run = Callable[[], int]
"""Does the work, and returns how many tokens it made."""


def ours(model: str, dtype: str) -> Callable[..., Run]:
    import torch

    import srs_lightning as srs
    from srs_lightning.decoding import generation
    from srs_lightning.prompts.prompt import as_prompts

    policy = srs.Policy(model, dtype=dtype)
    end_tokens = policy.detokenizer.end_tokens

    @cache
    def steer() -> srs.Steer:
        """A random LoRA of the default rank."""
        from srs_lightning.engine.last_mlp import features_of
        from srs_lightning.heads.steer import LoRAHead, SteerConfig

        rank, linears = srs.SteerSettings().rank, policy.backbone.last_mlp.linears
        sizes = {name: features_of(layer) for name, layer in policy.model.named_modules() if layer in linears}
        lora = {name: (torch.randn(rank, ins) / ins, torch.randn(outs, rank)) for name, (ins, outs) in sizes.items()}
        return srs.Steer(LoRAHead(SteerConfig(policy.name, policy.files.fingerprint), lora))

    def prepare(chats: list, tokens: list, length: int, samples: int, batch: int, steered: bool, whole: bool) -> Run:
        prompts, policy.detokenizer.end_tokens = as_prompts(chats), end_tokens if whole else frozenset()
        if list(map(policy.chat.open_turn, prompts)) != tokens:
            raise SystemExit("The sides would not read the same tokens")
        sampling = generation.Sampling() if samples > 1 else None
        plan = generation.SamplingParams(length, sampling, keep_states=samples > 1)

        def run() -> int:
            batcher, guide = generation.Batcher(batch), steer() if steered else None
            groups = generation.sample_groups(policy, prompts, samples, plan, batcher, 0, guide)
            return sum(len(response.token_ids) for group in groups for response in group)

        return run

    return prepare


def vllm(model: str, dtype: str, eager: bool) -> Callable[..., Run]:
    from vllm import LLM, SamplingParams

    engine = LLM(model, dtype=dtype, enforce_eager=eager, max_model_len=1024, enable_prefix_caching=True)

    def prepare(tokens: list[list[int]], length: int, samples: int, whole: bool, **_: Any) -> Run:
        """It chooses its own batches."""
        engine.reset_prefix_cache()
        settings = SamplingParams(n=samples, temperature=float(samples > 1), max_tokens=length, ignore_eos=not whole)

        def run() -> int:
            results = engine.generate([{"prompt_token_ids": ids} for ids in tokens], settings, use_tqdm=False)
            return sum(len(output.token_ids) for result in results for output in result.outputs)

        return run

    return prepare


def main(side: str, model: str, dtype: str) -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # vLLM logs to the standard output
    prepare = ours(model, dtype) if side == "ours" else vllm(model, dtype, eager=side == "vllm-eager")
    for line in sys.stdin:
        run = prepare(**json.loads(line))
        start = time.perf_counter()
        print(run() / (time.perf_counter() - start), file=answers, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
