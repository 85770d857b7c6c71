"""Times our decoder and the usual baselines in one run, on the same prompts, and checks that they agree.

    python scripts/benchmarks/decoding.py --prompts shp_prompts.jsonl

It uses a GPU if there is one. Run nothing else beside it.
"""

import copy
import ctypes
import gc
import platform
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import baselines
import psutil
import torch
from jsonargparse import auto_cli

from srs_lightning import ARGS, CD, SRS, Policy, Prompt, QHead, RewardModel, generate, read_prompts
from srs_lightning.cli.parsing import quiet_libraries
from srs_lightning.decoding.generation import sample_groups
from srs_lightning.decoding.loop import Plan
from srs_lightning.decoding.sampling import Sampling
from srs_lightning.demo.models import policy_folder
from srs_lightning.engine.batching import Batcher
from srs_lightning.engine.packing import PackedLinears
from srs_lightning.heads.q import QConfig
from srs_lightning.models.shortening import shorten
from srs_lightning.rewards.head_fitting import save_reward_model

M, ARGS_STRENGTH, CD_STRENGTH = 10, 0.5, 1.5


def now() -> float:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter()


@dataclass
class Timing:
    """Seconds for one token of one prompt, the memory that the work added at its peak, and the tokens chosen."""

    seconds: float = 0.0
    megabytes: float = 0.0
    tokens: list[list[int]] = field(default_factory=list)


@contextmanager
def watching_memory() -> Iterator[Timing]:
    """Device memory on a GPU. On a CPU, resident memory that no file backs, read every 5 ms."""
    timing, process, over = Timing(), psutil.Process(), threading.Event()
    gc.collect()
    if torch.cuda.is_available():
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        yield timing
        timing.megabytes = (torch.cuda.max_memory_allocated() - before) / 1e6
        return

    def resident() -> int:
        memory = process.memory_info()
        return memory.rss - getattr(memory, "shared", 0)

    def watch() -> None:
        while not over.wait(0.005):
            timing.megabytes = max(timing.megabytes, (resident() - before) / 1e6)

    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # or memory that earlier work freed would hide this work's
    before, watcher = resident(), threading.Thread(target=watch)
    watcher.start()
    try:
        yield timing
    finally:
        over.set()
        watcher.join()


def report(name: str, timing: Timing) -> Timing:
    print(f"| {name} | {1e3 * timing.seconds:,.1f} | {1 / timing.seconds:,.1f} | {timing.megabytes:,.0f} |", flush=True)
    return timing


def table(title: str) -> None:
    print(f"\n| {title} | ms a token | tokens a second | peak MB added |\n|---|--:|--:|--:|", flush=True)


def baseline_steps(name: str, decoder: Iterator[int], steps: int) -> Timing:
    """The median step. The first, which holds the prefill, is left out."""
    with watching_memory() as timing:
        tokens, times = zip(*((token, now()) for token in islice(decoder, steps + 1)), strict=True)
    timing.seconds, timing.tokens = statistics.median(b - a for a, b in pairwise(times)), [list(tokens)]
    return report(name, timing)


def our_steps(name: str, policy: Policy, prompts: list[Prompt], guide: Any, steps: int) -> Timing:
    """The median step of a real `generate` call, from one projection to the next, less the one with the prefill."""
    marks, logits = [], policy.logits
    policy.logits = lambda hidden: marks.append((now(), len(hidden))) or logits(hidden)
    with watching_memory() as timing:
        timing.tokens = [result.token_ids for result in generate(policy, prompts, guide, steps + 2, len(prompts))]
    del policy.logits
    timing.seconds = statistics.median((end - start) / rows for (start, rows), (end, _) in pairwise(marks[1:]))
    return report(name, timing)


def whole(name: str, work: Callable[[], list[Any]]) -> Timing:
    """All of a call, for each token that it made."""
    with watching_memory() as timing:
        start = now()
        timing.tokens = work()
        timing.seconds = (now() - start) / sum(map(len, timing.tokens))
    return report(name, timing)


def require_agreement(*timings: Timing) -> None:
    for first, second in pairwise(timings):
        for ours, theirs in zip(first.tokens, second.tokens, strict=False):
            if ours[: len(theirs)] != theirs[: len(ours)]:
                sys.exit(f"Greedy outputs differ: {ours} and {theirs}")


def matmul_peak(device: torch.device) -> float:
    """The best rate, in FLOP a second, of large fp32 products by the default kernel and by the packed one."""
    size = 8192 if device.type == "cuda" else 2048
    layer, inputs = torch.nn.Linear(size, size, bias=False, device=device), torch.randn(size, size, device=device)

    def best() -> float:
        return min(-now() + (layer(inputs), now())[1] for _ in range(8))

    plain = best()
    with PackedLinears(layer).in_use():
        return 2 * size**3 / min(plain, best())


def cd_step_flops(policy: Policy, q: QHead, context: int) -> float:
    """What one prompt's step cannot do without: M tokens through the layers and Q, and one projection."""
    config, modules = policy.model.config, [*policy.model.base_model.modules(), *q.modules()]
    weights = sum(module.weight.numel() for module in modules if isinstance(module, torch.nn.Linear))
    attention = 2 * config.num_hidden_layers * config.num_attention_heads * config.head_dim * context
    return 2 * (M * (weights + attention) + policy.model.lm_head.weight.numel())


def shaping_seconds(rows: int) -> float:
    """What SRS adds to a step of one prompt. Whole runs differ by more than this from noise alone."""
    rewards, weights, shaper = torch.randn(rows, M), torch.randn(rows, M).softmax(-1), SRS()
    return (
        statistics.median(-now() + (shaper.shape(rewards, ARGS_STRENGTH, weights), now())[1] for _ in range(200)) / rows
    )


def random_rewards(policy: Policy, folder: Path, options: dict[str, Any]) -> tuple[RewardModel, RewardModel]:
    """The policy at full depth under a random head: with its chat template, and with one closing token."""
    head = torch.randn(1, policy.hidden_size, generator=torch.Generator().manual_seed(0)) / policy.hidden_size**0.5
    save_reward_model(policy, None, 2 * head, folder)
    two = RewardModel(folder, **options)
    one = copy.copy(two)
    one.chat = copy.deepcopy(two.chat)
    one.chat.tokenizer.chat_template = "{% filter trim %}" + two.tokenizer.chat_template + "{% endfilter %}"
    return one, two


@torch.inference_mode()
def benchmark(
    prompts: str,
    model: str | None = None,
    context: int = 160,
    batch_sizes: tuple[int, ...] = (1, 16, 32),
    steps: int = 8,
    new_tokens: int = 96,
    parts: tuple[str, ...] = ("steps", "whole", "rollouts", "uneven", "memory"),
    compile: bool = False,
) -> None:
    """Print the timings and their ratios as Markdown.

    Args:
        prompts: Long, uneven prompts, such as SHP's. The even ones are cut from these.
        model: A Llama-like model with a ChatML template. By default the demo's SmolLM2-135M-Instruct.
        context: The length of the even prompts.
        batch_sizes: The batch sizes at which to time our steps.
        steps: How many steps each median is of.
        new_tokens: The response length of the whole ARGS call, and twice that of the rollouts.
        parts: Which measurements to make.
        compile: Whether our decoder uses torch.compile.
    """
    quiet_libraries()
    options = {"dtype": "float32", "compile": compile}
    policy = Policy(model or policy_folder(), **options)
    device, tokens_of = policy.model.device, policy.chat.open_turn
    with tempfile.TemporaryDirectory() as folder:
        one, two = random_rewards(policy, Path(folder), options)
    torch.manual_seed(0)
    sizes = [2 * policy.hidden_size, policy.hidden_size]
    q = QHead(QConfig(policy.hidden_size, sizes, policy.name, policy.files.fingerprint, CD_STRENGTH)).to(device)
    q.output_scale.fill_(5)
    uneven = read_prompts(prompts)

    def cut(length: int) -> list[Prompt]:
        long = [prompt for prompt in uneven if len(tokens_of(prompt)) >= length]
        return [
            shorten(prompt, lambda short: len(tokens_of(short)) <= length) for prompt in long[: max(*batch_sizes, 16)]
        ]

    def args_baseline(kind: Callable, reward: RewardModel, prompt: Prompt) -> Iterator[int]:
        return kind(policy, reward, tokens_of(prompt), reward.chat.around_response(prompt)[1], ARGS_STRENGTH, M)

    def responses(asked: list[Prompt], guide: Any, length: int, batch_size: int = 16) -> list[list[int]]:
        return [result.token_ids for result in generate(policy, asked, guide, length, batch_size)]

    def until_end(decoder: Iterator[int], length: int) -> list[int]:
        tokens = []
        for token in islice(decoder, length):
            tokens.append(token)
            if token in policy.voice.end_tokens:
                break
        return tokens

    even, cd, ratios = cut(context), CD(q, CD_STRENGTH, M), {}
    for reward in (one, two):  # loading, packing and compiling must not count as a step's time or memory
        responses(even[:2], ARGS(reward, None, ARGS_STRENGTH, M), 3)
    name = torch.cuda.get_device_name() if device.type == "cuda" else f"{platform.machine()} CPU"
    peak = matmul_peak(device)
    print(
        f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}, matmul peak {peak / 1e9:,.0f} GFLOP/s"
    )

    if "steps" in parts:
        table(f"a step at context {context}, {len(one.chat.around_response(even[0])[1])} closing token")
        recomputed = baseline_steps("ARGS, recomputed", args_baseline(baselines.args_recomputing, one, even[0]), steps)
        copied = baseline_steps("ARGS, copied cache", args_baseline(baselines.args_copying, one, even[0]), steps)
        guide = ARGS(one, None, ARGS_STRENGTH, M)
        ours = [our_steps(f"ARGS, ours, batch {size}", policy, even[:size], guide, steps) for size in batch_sizes]
        best, size = min(zip([timing.seconds for timing in ours], batch_sizes, strict=True))
        shaped = our_steps(
            f"SRS-ARGS, ours, batch {size}", policy, even[:size], ARGS(one, SRS(), ARGS_STRENGTH, M), steps
        )
        cd_copied = baseline_steps(
            "CD, copied cache", baselines.cd_copying(policy, q, tokens_of(even[0]), CD_STRENGTH, M), steps
        )
        cd_ours = [our_steps(f"CD, ours, batch {size}", policy, even[:size], cd, steps) for size in batch_sizes]
        require_agreement(recomputed, copied, *ours)
        require_agreement(cd_copied, *cd_ours)
        cd_best = min(timing.seconds for timing in cd_ours)
        ratios |= {
            "ARGS against recomputation": f"{recomputed.seconds / best:.1f}×",
            "ARGS against the copied cache": f"{copied.seconds / best:.1f}×",
            "CD against the copied cache": f"{cd_copied.seconds / cd_best:.1f}×",
            "share of the matmul peak in a CD step": f"{cd_step_flops(policy, q, context) / cd_best / peak:.0%}",
            "time that shaping adds to an ARGS step": f"{shaping_seconds(size) / best:.3%}",
            "an SRS-ARGS step, with its skipping, over a vanilla one": f"{shaped.seconds / best:.2f}",
        }

    if "whole" in parts:
        closers = len(two.chat.around_response(even[0])[1])
        table(f"a whole call: context {context} + {new_tokens} tokens, {closers} closing tokens")
        ours_whole = whole(
            "ARGS, ours, 16 prompts", lambda: responses(even[:16], ARGS(two, None, ARGS_STRENGTH, M), new_tokens)
        )
        # All of its steps would take hours. Each is independent of the last, so even samples of them give the mean.
        made = [
            (prompt, tokens, at)
            for prompt, tokens in zip(even, ours_whole.tokens, strict=False)
            for at in range(len(tokens))
        ]
        samples = [made[(2 * index + 1) * len(made) // (2 * steps)] for index in range(steps)]
        with watching_memory() as sampled:
            for prompt, tokens, at in samples:
                closing, prefix = two.chat.around_response(prompt)[1], tokens_of(prompt) + tokens[:at]
                start = now()
                baselines._feed(policy.model, [prefix])  # the policy's prefill, which a running call would not repeat
                prefill = now() - start
                token = next(baselines.args_recomputing(policy, two, prefix, closing, ARGS_STRENGTH, M))
                sampled.seconds += (now() - start - 2 * prefill) / steps
                require_agreement(Timing(tokens=[[token]]), Timing(tokens=[tokens[at:]]))
        report(f"ARGS, recomputed, {steps} of the same steps", sampled)
        ratios["a whole ARGS call against recomputation"] = f"{sampled.seconds / ours_whole.seconds:.1f}×"

    if "rollouts" in parts:
        asked, length = even[:6], new_tokens // 2
        table(f"rollouts: {len(asked)} prompts × {M} samples × {length} tokens")
        contexts, plan = list(map(tokens_of, asked)), Plan(length, Sampling(), keep_states=True)
        theirs = whole(
            "`generate` and a second pass", lambda: baselines.rollouts_in_two_passes(policy, contexts, M, length)
        )
        ours_sampled = whole(
            "ours", lambda: [r.states for g in sample_groups(policy, asked, M, plan, Batcher(), 0) for r in g]
        )
        ratios["rollouts against `generate` and a second pass"] = f"{theirs.seconds / ours_sampled.seconds:.1f}×"

    if "uneven" in parts:
        asked, length = (
            sorted(uneven, key=lambda prompt: len(prompt.text))[len(uneven) // 32 :: max(len(uneven) // 16, 1)][:16],
            new_tokens // 6,
        )
        lengths = [len(tokens_of(prompt)) for prompt in asked]
        table(f"whole calls: {len(asked)} uneven prompts of {min(lengths)} to {max(lengths)} tokens + {length}")
        for method, guide, decoder in (
            ("ARGS", ARGS(two, None, ARGS_STRENGTH, M), lambda p: args_baseline(baselines.args_copying, two, p)),
            ("CD", cd, lambda p: baselines.cd_copying(policy, q, tokens_of(p), CD_STRENGTH, M)),
        ):
            theirs = whole(
                f"{method}, copied cache", lambda d=decoder: [until_end(d(prompt), length) for prompt in asked]
            )
            ours_uneven = whole(f"{method}, ours", lambda g=guide: responses(asked, g, length))
            require_agreement(theirs, ours_uneven)
            ratios[f"{method} on uneven prompts against the copied cache, with the prefill"] = (
                f"{theirs.seconds / ours_uneven.seconds:.1f}×"
            )

    if "memory" in parts:
        table("memory: CD in batches of 16, context 48 + 2")
        short = cut(48)[:16]
        few, many = (whole(f"{16 * times} prompts", lambda t=times: responses(short * t, cd, 2)) for times in (1, 10))
        ratios["peak memory at ten times the prompts"] = f"{many.megabytes / max(few.megabytes, 1):.2f}×"

    print("\n| ratio | |\n|---|--:|", *(f"| {name} | {value} |" for name, value in ratios.items()), sep="\n")
    print("\nGreedy outputs agree.")


if __name__ == "__main__":
    auto_cli(benchmark, as_positional=False)
