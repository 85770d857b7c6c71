"""Against transformers itself: how far bfloat16 strays from float32, and how fast hybrid models decode."""

from functools import partial

import torch
from measuring import interleaved, rate, table
from torch import Tensor
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer
from workload import Workload, responses

from srs_lightning import Policy, Prompt
from srs_lightning.engine.tree import Tree

_SIZES = {"hidden_size": 512, "intermediate_size": 1536, "num_hidden_layers": 8, "tie_word_embeddings": True}
_SIZES |= {"num_attention_heads": 8, "num_key_value_heads": 2, "head_dim": 64}
_HYBRIDS = {
    "LFM2": ("lfm2", {"layer_types": ["conv", "conv", "conv", "full_attention"] * 2}),
    "Qwen3.5": ("qwen3_5_text", {"linear_num_key_heads": 4, "linear_num_value_heads": 4}),
}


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


def hybrids(work: Workload) -> None:
    """Small models with random weights. The longer responses show whether a token's cost grows with the text."""
    tokenizer, rows = AutoTokenizer.from_pretrained(work.model), []
    for name, (kind, settings) in _HYBRIDS.items():
        torch.manual_seed(0)
        config = AutoConfig.for_model(kind, vocab_size=len(tokenizer), **_SIZES, **settings)
        model = AutoModelForCausalLM.from_config(config, dtype=getattr(torch, work.dtype)).eval()
        policy = Policy(model.to("cuda" if torch.cuda.is_available() else "cpu"), tokenizer=tokenizer)
        policy.detokenizer.end_tokens = frozenset()
        prompts = work.even(policy, count=max(work.batch // 4, 1))
        for length in (max(work.new_tokens // 4, 1), work.new_tokens):
            runs = {side: partial(rate, partial(side, policy, prompts, length)) for side in (_generate, _decode)}
            theirs, ours = interleaved(runs, work.rounds).values()
            rows.append([f"{name}, {length} new", f"{theirs:,.0f}", f"{ours:,.0f}", f"{ours / theirs:.2f}×"])
    table([f"tokens a second, {work.dtype}, greedy, batch {len(prompts)}", "`generate`", "ours", "ratio"], rows)


def _decode(policy: Policy, prompts: list[Prompt], length: int) -> int:
    return sum(map(len, responses(policy, prompts, None, length)))


def _generate(policy: Policy, prompts: list[Prompt], length: int) -> int:
    contexts = {"input_ids": list(map(policy.chat.open_turn, prompts))}
    batch = policy.tokenizer.pad(contexts, padding_side="left", return_tensors="pt").to(policy.model.device)
    whole = policy.model.generate(**batch, do_sample=False, min_new_tokens=length, max_new_tokens=length)
    return whole[:, batch.input_ids.shape[1] :].numel()
