"""A race against TRL's GRPO with LoRA, which trains until it reaches Steer's figure. Its clock stops for each check."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from datasets import Dataset
from measuring import kept, table, timed
from peft import LoraConfig
from transformers import TrainerCallback
from trl import GRPOConfig, GRPOTrainer

from srs_lightning import Policy, Prompt, Steer
from srs_lightning.rollouts.experiment import Experiment

GROUP, PROMPTS_A_STEP, RANK = 8, 8, 16
_FIRST_CHECK = 2  # times Steer's seconds. A check takes about as long as a step


class _UntilTarget(TrainerCallback):
    def __init__(self, measure: Callable[[Any], float], target: float, seconds: Sequence[float], every: int) -> None:
        self._measure, self._target, self._every = measure, target, every
        self._first_seconds, self._most_seconds = seconds
        self._start = time.perf_counter()
        self.curve: list[dict[str, float]] = []

    def on_step_end(self, args: Any, state: Any, control: Any, model: Any, **_: Any) -> None:
        seconds = time.perf_counter() - self._start
        is_due = (
            state.global_step - self.curve[-1]["steps"] >= self._every if self.curve else seconds > self._first_seconds
        )
        if is_due or seconds > self._most_seconds:
            self.curve.append({"steps": state.global_step, "seconds": seconds, "figure": self._measure(model)})
            print("GRPO", self.curve[-1], flush=True)
            control.should_training_stop = self.curve[-1]["figure"] >= self._target or seconds > self._most_seconds
            self._start = time.perf_counter() - seconds


def race(
    run: Experiment,
    prompts: Sequence[Prompt],
    measure: Callable[..., float],
    ours: float,
    learning_rates: Sequence[float],
    most_times: float,
    steps_a_check: int,
) -> tuple[float, Path]:
    """Print each side's figure and seconds, from its process's start. Returns the first rate's seconds and model.

    Args:
        run: A fitted run, in whose folder finished work is kept.
        prompts: Those that Steer trained on.
        measure: The figure of a policy, and of a guide if one is given too.
        ours: Steer's seconds.
        learning_rates: GRPO's. Each is a race of its own.
        most_times: GRPO is stopped once it has taken so many times as long as Steer.
        steps_a_check: Its time is interpolated between two checks, which begin once it has taken twice as long.
    """
    keep, guide = partial(kept, run.out), Steer.from_checkpoint(run.out / "checkpoints/last.ckpt", "vanilla")
    base, target = keep("base", partial(measure, run.policy)), keep("target", partial(measure, run.policy, guide))
    start_up = keep("start-up", lambda: timed("-c", "from trl import GRPOTrainer; import peft"))
    saved, lines = [], [["base", f"{base:.3f}", "", ""], ["Steer", f"{target:.3f}", f"{ours:.0f}", ""]]
    for rate in learning_rates:
        folder, limits = run.out / f"grpo-{rate:g}", [times * ours - start_up for times in (_FIRST_CHECK, most_times)]
        until = _UntilTarget(
            lambda model: measure(Policy(model, tokenizer=run.policy.tokenizer)), target, limits, steps_a_check
        )
        curve = keep(folder.name, partial(_train, run, prompts, rate, until, folder))
        last, ends = curve[-1], [[point[key] for point in curve[-2:]] for key in ("figure", "seconds")]
        bound = "over " if last["figure"] < target else "at most " if len(curve) == 1 else ""
        taken = start_up + (last["seconds"] if bound else float(np.interp(target, *ends)))
        saved.append((start_up + last["seconds"], folder))
        name = f"GRPO at {rate:g}, {last['steps']} steps"
        lines.append([name, f"{last['figure']:.3f}", f"{bound}{taken:.0f}", f"{bound}{taken / ours:.1f}"])
    table(["", "figure", "seconds to Steer's figure", "over ours"], lines)
    return saved[0]


def _train(
    run: Experiment, prompts: Sequence[Prompt], learning_rate: float, until: _UntilTarget, out: Path
) -> list[dict[str, float]]:
    """The steps, seconds and figure at each check. The last check's model is saved in `out`, merged."""
    policy, is_chat = run.policy, run.policy.chat.format != "raw"

    def score(prompts: list, completions: list, **_: Any) -> list[float]:
        return run.reward.score(prompts, [each[0]["content"] if is_chat else each for each in completions]).tolist()

    config = GRPOConfig(
        str(out),
        learning_rate=learning_rate,
        lr_scheduler_type="constant",
        num_generations=GROUP,
        per_device_train_batch_size=GROUP * PROMPTS_A_STEP,
        max_completion_length=run.max_new_tokens,
        beta=0.0,
        bf16=False,
        gradient_checkpointing=False,  # its default would cost GRPO a forward pass
        disable_dropout=True,
        save_strategy="no",
        logging_strategy="no",
        disable_tqdm=True,
        report_to=[],
        max_steps=1000,
    )
    trainer = GRPOTrainer(
        policy.name,
        score,
        config,
        Dataset.from_dict({"prompt": [prompt.messages if is_chat else prompt.text for prompt in prompts]}),
        peft_config=LoraConfig(r=RANK, lora_alpha=2 * RANK, target_modules="all-linear", task_type="CAUSAL_LM"),
        callbacks=[until],
    )
    trainer.train()
    trainer.model.merge_and_unload().save_pretrained(out)
    policy.tokenizer.save_pretrained(out)
    return until.curve
