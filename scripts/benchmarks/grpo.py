"""TRL's GRPO with LoRA, trained until it reaches a target. The clock stops while it is measured."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from datasets import Dataset
from peft import LoraConfig
from transformers import TrainerCallback
from trl import GRPOConfig, GRPOTrainer

from srs_lightning import Policy, Prompt, Reward

GROUP, PROMPTS_A_STEP, RANK, STEPS_A_CHECK = 8, 8, 16, 3


class _UntilTarget(TrainerCallback):
    def __init__(self, measure: Callable[[Any], float], target: float, most_seconds: float) -> None:
        self._measure, self._target, self._most_seconds = measure, target, most_seconds
        self._start = time.perf_counter()
        self.curve: list[dict[str, float]] = []

    def on_step_end(self, args: Any, state: Any, control: Any, model: Any, **_: Any) -> None:
        if state.global_step % STEPS_A_CHECK == 0:
            seconds = time.perf_counter() - self._start
            self.curve.append({"steps": state.global_step, "seconds": seconds, "figure": self._measure(model)})
            print("GRPO", self.curve[-1], flush=True)
            control.should_training_stop = self.curve[-1]["figure"] >= self._target or seconds > self._most_seconds
            self._start = time.perf_counter() - seconds


def train_grpo(
    policy: Policy,
    reward: Reward,
    prompts: Sequence[Prompt],
    new_tokens: int,
    learning_rate: float,
    measure: Callable[[Policy], float],
    target: float,
    most_seconds: float,
    out: Path,
) -> list[dict[str, float]]:
    """The steps, seconds and `measure` at each check. The last check's model is saved in `out`, merged."""

    def score(prompts: list[str], completions: list[str], **_: Any) -> list[float]:
        return reward.score(prompts, completions).tolist()

    until = _UntilTarget(lambda model: measure(Policy(model, tokenizer=policy.tokenizer)), target, most_seconds)
    config = GRPOConfig(
        str(out),
        learning_rate=learning_rate,
        lr_scheduler_type="constant",
        num_generations=GROUP,
        per_device_train_batch_size=GROUP * PROMPTS_A_STEP,
        max_completion_length=new_tokens,
        beta=0.0,
        bf16=False,
        gradient_checkpointing=False,  # its default would cost GRPO a forward pass
        disable_dropout=True,
        save_strategy="no",
        logging_strategy="no",
        disable_tqdm=True,
        report_to=[],
    )
    trainer = GRPOTrainer(
        policy.name,
        score,
        config,
        Dataset.from_dict({"prompt": [prompt.text for prompt in prompts]}),
        peft_config=LoraConfig(r=RANK, lora_alpha=2 * RANK, target_modules="all-linear", task_type="CAUSAL_LM"),
        callbacks=[until],
    )
    trainer.train()
    trainer.model.merge_and_unload().save_pretrained(out)
    policy.tokenizer.save_pretrained(out)
    return until.curve
