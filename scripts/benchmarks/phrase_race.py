"""The race between `srs steer`, with its own prompts and sizes, and GRPO: each must remove a dozen stock phrases."""

from pathlib import Path

from grpo import Target, race
from jsonargparse import auto_cli
from measuring import kept, machine, seconds_to_model

from srs_lightning.cli.lightning_cli import RunCLI
from srs_lightning.cli.parsing import quiet_libraries
from srs_lightning.demo.models import POLICY
from srs_lightning.prompts.reading import read_prompts

PHRASES = Path(__file__).parents[1] / "stock_phrases.txt"


def benchmark(
    out: Path = Path("runs/phrase-race"),
    policy: str = POLICY,
    learning_rates: tuple[float, ...] = (2e-3, 4e-3),
    most_times: float = 8,
    seed: int = 0,
) -> None:
    """Print the race as Markdown. The figure is minus the uses in a greedy response to an unseen prompt.

    Args:
        out: The run's folder.
        policy: A chat model.
        learning_rates: GRPO's. Each is a race of its own.
        most_times: GRPO trains for so many times as long as Steer took.
        seed: Of both sides. Give each seed a folder of its own.
    """
    quiet_libraries()
    print(machine())
    words = [f"--policy={policy}", f"--avoid={PHRASES}", f"--run={out}", f"--seed_everything={seed}"]
    ours = kept(out, "steer", lambda: seconds_to_model(out / "model", *words))
    cli = RunCLI("test", "", [f"--config={out}/config.yaml"])
    run, data = cli.experiment, cli.datamodule
    trained = {prompt.text for prompt in data.train_prompts}
    prompts = data.test_prompts + [each for each in read_prompts(data.sources["train"]) if each.text not in trained]
    target = Target(run, prompts, lambda rewards: rewards)
    race(target, data.train_prompts, ours, learning_rates, most_times)


if __name__ == "__main__":
    auto_cli(benchmark)
