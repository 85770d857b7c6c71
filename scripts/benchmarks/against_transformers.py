"""Against transformers itself: how far bfloat16 strays from float32."""

import torch
from measuring import table
from torch import Tensor
from workload import Workload, responses

from srs_lightning import Policy
from srs_lightning.engine.tree import Tree


def agreement(work: Workload) -> None:
    """All read the same responses, so that one early difference does not count again at every later token."""
    exact, rounded = (Policy(work.model, dtype=dtype) for dtype in ("float32", "bfloat16"))
    exact.detokenizer.end_tokens = frozenset()
    prompts = work.even(exact)
    texts = list(zip(map(exact.chat.open_turn, prompts), responses(exact, prompts, None, work.new_tokens), strict=True))
    reference, rows = _in_one_pass(exact, texts).log_softmax(-1), []
    for name, read, policy in (
        ("ours, float32", _step_by_step, exact),
        ("ours, bfloat16", _step_by_step, rounded),
        ("transformers, bfloat16", _in_one_pass, rounded),
    ):
        log_probs = read(policy, texts).log_softmax(-1)
        same = (log_probs.argmax(-1) == reference.argmax(-1)).float().mean()
        divergence = (reference.exp() * (reference - log_probs)).sum(-1).mean().clamp(min=0)
        rows.append([name, f"{same:.1%}", f"{divergence:.4f}"])
    title = f"against transformers' float32, at {reference.shape[:2].numel():,} tokens"
    table([title, "same first choice", "KL, nats a token"], rows)


def _in_one_pass(policy: Policy, texts: list[tuple[list[int], list[int]]]) -> Tensor:
    def logits(context: list[int], response: list[int]) -> Tensor:
        tokens = torch.tensor([context + response[:-1]], device=policy.model.device)
        return policy.model(tokens, use_cache=False, logits_to_keep=len(response)).logits[0].float()

    return torch.stack([logits(*text) for text in texts])


def _step_by_step(policy: Policy, texts: list[tuple[list[int], list[int]]]) -> Tensor:
    length = len(texts[0][1])
    runner = policy.backbone.runner(len(texts), length)
    steps = (
        {row: Tree(context, {0: response[:step]}) for row, (context, response) in enumerate(texts)}
        for step in range(length)
    )
    return torch.stack([policy.logits(runner.read(trees)) for trees in steps], 1)
