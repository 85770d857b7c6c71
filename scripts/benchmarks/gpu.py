"""Times decoding, rollouts and Q's training beside their floors and their peers. `scripts/gpu` runs it.

The models have random weights and the shapes of Llama-3-8B, or with no GPU a tiny size. A floor is the larger of
reading the bytes and doing the arithmetic, at the bandwidth and the rate of matmuls that this run measures.
"""

import logging
import os
import random
import statistics
import string
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice, pairwise, product
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args
from unittest.mock import patch

import baselines
import torch
from jsonargparse import auto_cli
from lightning import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from measuring import machine, now, table, watching_memory
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification, LlamaConfig, PreTrainedTokenizerFast
from workload import ARGS_STRENGTH, CD_STRENGTH, M, random_cd

from srs_lightning import ARGS, Experiment, FunctionReward, Guide, Policy, QModule, RewardModel, RolloutDataModule
from srs_lightning.cli.parsing import quiet_libraries
from srs_lightning.decoding.generation import sample_groups
from srs_lightning.decoding.sampling import Sampling
from srs_lightning.decoding.sequences import SamplingParams
from srs_lightning.engine.batching import Batcher
from srs_lightning.files import write_json
from srs_lightning.prompts.prompt import as_prompts
from srs_lightning.training.q.tf32 import tf32_unless_chosen

Part = Literal["decoding", "rollouts", "q", "peers"]

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
BATCHES = (1, 64)

_SHAPE = ("vocab_size", "hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads")
_TEMPLATE = (  # as Llama-3's, it closes a turn with one token
    "{% for m in messages %}<|start|>{{ m.role }}\n{{ m.content | trim }}<|end|>{% endfor %}"
    "{% if add_generation_prompt %}<|start|>assistant\n{% endif %}"
)


class Size(NamedTuple):
    shape: tuple[int, ...]  # the values of _SHAPE
    dtype: torch.dtype
    context: int
    new_tokens: int
    prompts: int  # for rollouts and for Q
    matrix: int  # the side of the matrices that measure the device


SIZE = {
    "cuda": Size((128_256, 4096, 14_336, 32, 32), torch.bfloat16, 256, 64, 32, 8192),
    "cpu": Size((512, 32, 64, 2, 4), torch.float32, 24, 5, 2, 256),
}[DEVICE.type]


class Result(NamedTuple):
    work: str
    way: str
    unit: str
    measured: float
    floor: float
    peak_gb: float


class Bench:
    def __init__(self, compile: bool) -> None:
        shape = dict(zip(_SHAPE, SIZE.shape, strict=True))
        config = partial(LlamaConfig, **shape, num_key_value_heads=SIZE.shape[-1] // 4, bos_token_id=None)
        torch.manual_seed(0)
        with DEVICE:
            self.model = AutoModelForCausalLM.from_config(config(eos_token_id=None), dtype=SIZE.dtype).eval()
            classifier = AutoModelForSequenceClassification.from_config(config(num_labels=1), dtype=SIZE.dtype).eval()
        tokenizer = _tokenizer(shape["vocab_size"])
        self.models = {
            each: (Policy(self.model, **options), RewardModel(classifier, **options))
            for each in {False, compile}
            for options in [{"tokenizer": tokenizer, "compile": each}]
        }
        for policy, _ in self.models.values():
            policy.detokenizer.end_tokens = frozenset()  # so that every response reaches its length
        self.policy, self.reward = self.models[False]
        self.cd = random_cd(self.policy)
        letters = random.Random(0)  # each is a token
        self.texts = ["".join(letters.choices(string.ascii_lowercase, k=SIZE.context)) for _ in range(max(BATCHES))]
        self.bandwidth, self.flops = _bandwidth(), _flops(SIZE.dtype)

    def decoding(self) -> Iterator[Result]:
        for method, batch, (way, policy, reward) in product(("plain", "ARGS", "CD"), BATCHES, self._ways()):
            guide = {"plain": Guide(), "ARGS": ARGS(reward, None, ARGS_STRENGTH, M), "CD": self.cd}[method]
            yield self._step(method, batch, way, partial(self._our_steps, policy, guide, batch, way))

    def rollouts(self) -> Iterator[Result]:
        """Each prompt's M samples, with their hidden states. The prefill counts."""
        prompts, tokens = as_prompts(self.texts[: SIZE.prompts]), SIZE.prompts * M * SIZE.new_tokens
        params = SamplingParams(SIZE.new_tokens, Sampling(), keep_states=True)
        cached = len(prompts) * (SIZE.context + M * SIZE.new_tokens // 2)
        floor = self._pass(len(prompts) * SIZE.context, 0, 0)
        floor += SIZE.new_tokens * self._pass(len(prompts) * M, len(prompts) * M, cached)

        def sample(policy: Policy, way: str) -> float:
            with _running(way):
                start = now()
                sample_groups(policy, prompts, M, params, Batcher(len(prompts), 1 << 20), 0)
                return now() - start

        for way, policy, _ in self._ways():
            seconds, peak = _after_warm_up(partial(sample, policy, way))
            work = f"rollouts, {len(prompts)} × {M}"
            yield Result(work, way, "tokens a second", tokens / seconds, tokens / floor, peak)

    def q(self) -> Iterator[Result]:
        """The second epoch of the paper's network, from a store on disk, through the DataModule and a Trainer."""
        quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
        marks: list[float] = []
        clock = LambdaCallback(on_train_epoch_end=lambda *_: marks.append(now()))
        with tempfile.TemporaryDirectory() as folder:
            (train := Path(folder, "train.txt")).write_text("\n".join(self.texts[: SIZE.prompts]))
            reward = FunctionReward(lambda prompts, responses: list(map(len, responses)))
            run, module = Experiment(self.policy, reward, Path(folder, "run"), SIZE.new_tokens), QModule()
            data = RolloutDataModule(run, str(train), held_out=0, samples=M)
            with watching_memory() as peak:
                Trainer(max_epochs=2, devices=1, callbacks=[clock], **quiet).fit(module, datamodule=data)
        states, weights = SIZE.prompts * M * SIZE.new_tokens, sum(map(torch.numel, module.parameters()))
        with tf32_unless_chosen():
            floor = 6 * weights * states / _flops(torch.float32)
        work = f"an epoch of {len(module.heads)} Q heads on {states:,} states"
        yield Result(work, "ours", "ms", 1e3 * (marks[1] - marks[0]), 1e3 * floor, peak.megabytes / 1e3)

    def peers(self) -> Iterator[Result]:
        [prompt] = as_prompts(self.texts[:1])
        context, closing = self.policy.chat.open_turn(prompt), self.reward.chat.around_response(prompt)[1]
        given = self.policy, self.reward, context, closing, ARGS_STRENGTH, M
        for method, way, decoder in (
            ("ARGS", "recomputing each candidate", partial(baselines.args_recomputing, *given)),
            ("ARGS", "a copied cache", partial(baselines.args_copying, *given)),
            ("CD", "a copied cache", partial(baselines.cd_copying, self.policy, self.cd.q, context, CD_STRENGTH, M)),
        ):
            yield self._step(method, 1, f"the paper's, by {way}", partial(_their_steps, decoder))
        for batch in BATCHES:
            yield self._step("plain", batch, "`generate`, static cache", partial(self._generate_steps, batch))

    def _ways(self) -> list[tuple[str, Policy, RewardModel]]:
        graphs = ["CUDA graphs"] if DEVICE.type == "cuda" else []
        ways = [(way, *self.models[False]) for way in ("eager", *graphs)]
        return ways + ([(" and ".join(["compiled", *graphs]), *self.models[True])] if True in self.models else [])

    def _step(self, method: str, batch: int, way: str, steps: Callable[[], list[float]]) -> Result:
        """`steps` gives the time at which each step began. The first two intervals still hold prefills."""
        marks, peak = _after_warm_up(steps)
        seconds = statistics.mean(end - start for start, end in pairwise(marks[2:]))
        cached = batch * (SIZE.context + SIZE.new_tokens // 2)
        floor = self._pass(batch * M if method == "CD" else batch, batch, cached)
        floor += self._pass(batch * M * 2, 0, cached) if method == "ARGS" else 0  # each candidate, and a closing token
        return Result(f"{method}, batch {batch}", way, "ms a step", 1e3 * seconds, 1e3 * floor, peak)

    def _our_steps(self, policy: Policy, guide: Guide, batch: int, way: str) -> list[float]:
        marks, make = [], guide.token_sampler

        def timed_sampler(context: Any) -> Any:
            sampler = make(context)
            pick = sampler.pick
            sampler.pick = lambda *given: marks.append(time.perf_counter()) or pick(*given)  # each waits for the device
            return sampler

        with patch.object(guide, "token_sampler", timed_sampler), _running(way):
            prompts, params = as_prompts(self.texts[:batch]), SamplingParams(SIZE.new_tokens)
            sample_groups(policy, prompts, 1, params, Batcher(batch, 1 << 20), 0, guide)
        if len(marks) != SIZE.new_tokens:
            raise SystemExit(f"A batch of {batch} did not fit in memory")
        return marks

    def _generate_steps(self, batch: int) -> list[float]:
        """On a GPU, transformers compiles the step of a static cache by itself."""
        marks: list[float] = []
        tokens = torch.tensor(list(map(self.policy.chat.open_turn, as_prompts(self.texts[:batch]))), device=DEVICE)
        self.model.generate(
            tokens,
            attention_mask=torch.ones_like(tokens),
            max_new_tokens=SIZE.new_tokens,
            do_sample=False,
            cache_implementation="static",
            logits_processor=[lambda _, scores: marks.append(now()) or scores],
        )
        return marks

    def _pass(self, tokens: int, logits: int, cached: int) -> float:
        """The floor of a forward pass in seconds, for so many new tokens, rows of logits and cached tokens."""
        config, body = self.model.config, sum(map(torch.numel, self.model.model.layers.parameters()))
        head = self.model.lm_head.weight.numel() if logits else 0
        cache = cached * 2 * config.num_hidden_layers * config.num_key_value_heads * config.head_dim
        read = (body + head + cache) * SIZE.dtype.itemsize
        return max(read / self.bandwidth, 2 * (body * tokens + head * logits) / self.flops)


def _tokenizer(size: int) -> PreTrainedTokenizerFast:
    """Text is read a byte at a time. The other tokens are words that only the model writes."""
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    words = ("Ġ" + "".join(letters) for letters in product(string.ascii_lowercase, repeat=4))
    vocabulary = [*alphabet, *islice(words, size - len(alphabet) - 2)]
    core = Tokenizer(models.BPE({token: index for index, token in enumerate(vocabulary)}, []))
    core.pre_tokenizer, core.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    core.add_special_tokens(["<|start|>", "<|end|>"])
    return PreTrainedTokenizerFast(tokenizer_object=core, eos_token="<|end|>", chat_template=_TEMPLATE)


def _running(way: str) -> Any:
    return patch.dict(os.environ, SRS_CUDA_GRAPHS=str(int("CUDA graphs" in way)))


@torch.inference_mode()
def _their_steps(decoder: Callable[[], Iterator[int]]) -> list[float]:
    return [now() for _ in islice(decoder(), min(SIZE.new_tokens, 16))]


def _after_warm_up(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result of a second run, and the GB that the two add at their peak. The first compiles and captures."""
    with watching_memory() as peak:
        work()
        result = work()
    return result, peak.megabytes / 1e3


def _fastest(work: Callable[[], Any]) -> float:
    """Seconds, in the best of three runs of ten."""
    times = []
    for _ in range(3):
        start = now()
        for _ in range(10):
            work()
        times.append((now() - start) / 10)
    return min(times)


def _bandwidth() -> float:
    source, target = torch.ones(2, 4, SIZE.matrix, SIZE.matrix, device=DEVICE)
    return 2 * source.nbytes / _fastest(lambda: target.copy_(source))


def _flops(dtype: torch.dtype) -> float:
    matrix = torch.randn(SIZE.matrix, SIZE.matrix, device=DEVICE, dtype=dtype)
    return 2 * SIZE.matrix**3 / _fastest(lambda: matrix @ matrix)


def benchmark(parts: tuple[Part, ...] = get_args(Part), compile: bool = False, out: Path = Path("gpu.json")) -> None:
    """Print a table, and write it as JSON after every row.

    Args:
        parts: Which parts to run.
        compile: Whether our steps also run with `compile=True`. Each method then takes a minute or two to compile.
        out: The JSON file.
    """
    quiet_libraries()
    warnings.simplefilter("ignore")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    bench, results = Bench(compile), []
    device = {"machine": machine(), "gb_a_second": bench.bandwidth / 1e9, "tflops": bench.flops / 1e12}
    print("{machine}: {gb_a_second:,.0f} GB a second, {tflops:,.2f} TFLOPS".format(**device), flush=True)
    try:
        for part in parts:
            for result in getattr(bench, part)():
                results.append(result)
                write_json(out, device | {"results": [each._asdict() for each in results]})
    finally:
        table(
            ["work", "way", "unit", "measured", "floor", "times the floor", "peak GB beyond the weights"],
            (
                [*each[:3], f"{each.measured:,.2f}", f"{each.floor:,.2f}", f"{_ratio(each):.2f}", f"{each.peak_gb:.2f}"]
                for each in sorted(results, key=lambda each: each.work)
            ),
        )


def _ratio(result: Result) -> float:
    return result.floor / result.measured if result.unit.endswith("a second") else result.measured / result.floor


if __name__ == "__main__":
    auto_cli(benchmark, as_positional=False)
