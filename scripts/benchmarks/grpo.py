"""A race against TRL's GRPO with LoRA, whose time is that of the step at which it reaches Steer's figure."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from datasets import Dataset
from measuring import keep_freed_memory, kept, now, table, timed
from peft import LoraConfig, get_peft_model_state_dict, set_peft_model_state_dict
from torch import Tensor
from torch.nn.functional import cross_entropy
from transformers import TrainerCallback
from trl import GRPOConfig, GRPOTrainer

from srs_lightning import Policy, Prompt, Steer, generate
from srs_lightning.rollouts.experiment import Experiment

GROUP, PROMPTS_A_STEP, RANK = 8, 8, 16

Point = dict[str, Any]


@dataclass(frozen=True)
class Target:
    """What both sides are measured by: the mean of `score`, a function of the reward, on prompts that neither saw."""

    run: Experiment
    prompts: Sequence[Prompt]
    score: Callable[[Tensor], Tensor]

    def measure(self, policy: Policy, guide: Steer | None = None) -> Point:
        run, prompts = self.run, self.prompts
        options = {"sample": run.decoding.sample, "top_p": run.decoding.top_p, "seed": run.seed}
        results = generate(policy, prompts, guide, run.max_new_tokens, len(prompts), **options)
        texts = [each.text for each in results]
        rewards, tokens = run.reward.score(prompts, texts), [each.token_ids for each in results]
        figure = self.score(rewards).float().mean().item()
        return {"figure": figure, "responses": texts, "rewards": rewards.tolist(), "tokens": tokens}

    @torch.inference_mode()
    def logits(self, policy: Policy, point: Point) -> Iterator[Tensor]:
        """For each response, those from which the policy would choose each of its tokens."""
        responses = point["tokens"]
        texts = [policy.chat.open_turn(p) + own[:-1] for p, own in zip(self.prompts, responses, strict=True)]
        for states in policy.backbone.recompute(texts, list(map(len, responses))):
            yield policy.logits(states).cpu()

    def losses(self, point: Point) -> list[Tensor]:
        """For each response, each token's NLL under the base policy."""
        pairs = zip(self.logits(self.run.policy, point), point["tokens"], strict=True)
        return [cross_entropy(logits, torch.tensor(own), reduction="none") for logits, own in pairs]

    def nll(self, point: Point) -> float:
        """It shows a figure that was won by spoiling the text."""
        return torch.cat(self.losses(point)).mean().item()


class _Snapshots(TrainerCallback):
    """Keeps each step's seconds and LoRA, to be checked afterwards: a check in between would slow the next step."""

    def __init__(self, most_seconds: float) -> None:
        self._start, self._most_seconds = now(), most_seconds
        self.steps: list[tuple[float, dict[str, Tensor]]] = []

    def on_step_end(self, args: Any, state: Any, control: Any, model: Any, **_: Any) -> None:
        seconds = now() - self._start
        self.steps.append((seconds, {name: each.clone() for name, each in get_peft_model_state_dict(model).items()}))
        control.should_training_stop = seconds > self._most_seconds

    on_train_begin = on_step_end


def race(
    target: Target,
    prompts: Sequence[Prompt],
    ours: float,
    learning_rates: Sequence[float],
    most_times: float,
) -> tuple[float, Path]:
    """Print each side's figure and seconds, from its process's start. Returns the first rate's seconds and model.

    GRPO's steps are checked in order, and its time and NLL are interpolated between the last two.

    Args:
        target: Its run is fitted. That run's folder keeps finished work, with the responses at every check.
        prompts: Those that Steer trained on.
        ours: Steer's seconds.
        learning_rates: GRPO's. Each is a race of its own.
        most_times: GRPO trains for so many times as long as Steer took.
    """
    run = target.run
    keep, guide = partial(kept, run.out), Steer.from_checkpoint(run.out / "checkpoints/last.ckpt", "vanilla")
    base = keep("base", partial(target.measure, run.policy))
    steered = keep("steered", partial(target.measure, run.policy, guide))
    start_up = keep("start-up", lambda: timed("-c", "from trl import GRPOTrainer; import peft"))
    goal, saved = steered["figure"], []
    lines = [["base", f"{base['figure']:.3f}", f"{target.nll(base):.2f}", "", ""]]
    lines += [["Steer", f"{goal:.3f}", f"{target.nll(steered):.2f}", f"{ours:.0f}", ""]]
    for rate in learning_rates:
        folder, most_seconds = run.out / f"grpo-{rate:g}", most_times * ours - start_up
        curve = keep(folder.name, partial(_curve, target, prompts, rate, most_seconds, goal, folder))
        last = curve[-1]
        bound = "over " if last["figure"] < goal else ""
        ends = [last] if bound else curve[-2:]
        figures = [point["figure"] for point in ends]
        taken = start_up + np.interp(goal, figures, [point["seconds"] for point in ends])
        nll, figure = np.interp(goal, figures, list(map(target.nll, ends))), np.interp(goal, figures, figures)
        saved.append((start_up + last["seconds"], folder))
        name = f"GRPO at {rate:g}, {last['steps']} steps"
        lines.append([name, f"{figure:.3f}", f"{nll:.2f}", f"{bound}{taken:.0f}", f"{bound}{taken / ours:.1f}"])
    table(["", "figure", "NLL", "seconds to Steer's figure", "over ours"], lines)
    return saved[0]


def _curve(
    target: Target, prompts: Sequence[Prompt], learning_rate: float, most_seconds: float, goal: float, out: Path
) -> list[Point]:
    """Each step's seconds and figure, up to the first that reaches `goal`. The last one's model is saved in `out`."""
    keep_freed_memory()  # or GRPO would fault gigabytes of activations in anew at every step
    snapshots, tokenizer, curve = _Snapshots(most_seconds), target.run.policy.tokenizer, []
    model = _trained(target.run, prompts, learning_rate, snapshots, out)
    for step, (seconds, weights) in enumerate(snapshots.steps):
        set_peft_model_state_dict(model, weights)
        curve.append(target.measure(Policy(model, tokenizer=tokenizer)) | {"steps": step, "seconds": seconds})
        print(f"GRPO after {step} steps and {seconds:.0f} s: {curve[-1]['figure']:.3f}", flush=True)
        if curve[-1]["figure"] >= goal:
            break
    model.merge_and_unload().save_pretrained(out)
    tokenizer.save_pretrained(out)
    return curve


def _trained(run: Experiment, prompts: Sequence[Prompt], learning_rate: float, snapshots: _Snapshots, out: Path) -> Any:
    policy, is_chat = run.policy, run.policy.chat.format != "raw"

    def score(prompts: list, completions: list, **_: Any) -> list[float]:
        return run.reward.score(prompts, [each[0]["content"] if is_chat else each for each in completions]).tolist()

    passes = 4 if run.max_new_tokens > 32 else 1  # a whole step of long responses would take over 20 GB
    config = GRPOConfig(
        str(out),
        learning_rate=learning_rate,
        lr_scheduler_type="constant",
        num_generations=GROUP,
        per_device_train_batch_size=GROUP * PROMPTS_A_STEP // passes,
        gradient_accumulation_steps=passes,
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
        seed=run.seed,
    )
    trainer = GRPOTrainer(
        policy.name,
        score,
        config,
        Dataset.from_dict({"prompt": [prompt.messages if is_chat else prompt.text for prompt in prompts]}),
        peft_config=LoraConfig(r=RANK, lora_alpha=2 * RANK, target_modules="all-linear", task_type="CAUSAL_LM"),
        callbacks=[snapshots],
    )
    trainer.train()
    return trainer.model
