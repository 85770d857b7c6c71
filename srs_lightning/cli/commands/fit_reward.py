"""`srs fit-reward`."""

from pathlib import Path
from typing import Any

from srs_lightning.cli.parsing import command, quiet_libraries
from srs_lightning.distributed.folder_lock import require_empty, staged
from srs_lightning.errors import SRSError, require_positive
from srs_lightning.files import write_json
from srs_lightning.models.loading import LoadOptions, deferred_loading
from srs_lightning.models.policy import Policy
from srs_lightning.prompts.reading import read_pairs
from srs_lightning.prompts.splits import group_key, split_by_prompt
from srs_lightning.results.intervals import proportion_interval
from srs_lightning.rewards.classifier import RewardModel
from srs_lightning.rewards.head_fitting import as_classifier, fit_head, pair_features, save_reward_model


@command()
def fit_reward(
    model: str,
    train: str,
    out: str,
    model_options: LoadOptions,
    test: str | None = None,
    held_out: int | float = 0.1,
    layers: int | None = None,
    spread: float | None = None,
    limit: int | None = None,
    seed: int = 0,
    column: str | None = None,
    config_name: str | None = None,
    data_dir: str | None = None,
) -> None:
    """Fit a Bradley-Terry head on a frozen language model, and save a reward model.

    Args:
        model: The language model: a hub id or a folder.
        train: Chosen and rejected replies: a file, a `save_to_disk` folder or a hub id.
        out: A new folder for the reward model.
        model_options: How the language model is loaded.
        test: Pairs to measure accuracy on. By default they are held out from `train`.
        held_out: Without `test`, how many conversations are held out: a count, or a share below 1.
        layers: Keep only the model's first so many layers. By default all.
        spread: Scale the rewards to this standard deviation. By default their differences are log-odds.
        limit: Use only the first so many pairs of each file.
        seed: Fixes the split and the folds of cross-validation.
        column: The column that holds the prompt. By default it is recognised.
        config_name: The configuration of a hub data set.
        data_dir: The folder to read within a hub data set, such as HH-RLHF's helpful-base.
    """
    quiet_libraries()
    require_positive(layers=layers, spread=spread, held_out=held_out)
    folder = require_empty(Path(out))
    reading: dict[str, Any] = {"column": column, "limit": limit, "config_name": config_name, "data_dir": data_dir}
    train_pairs = read_pairs(train, split="train", **reading)
    if test is None:
        train_pairs, test_pairs = split_by_prompt(train_pairs, held_out, seed)
    else:
        seen = set(map(group_key, train_pairs))
        test_pairs = [pair for pair in read_pairs(test, split="test", **reading) if group_key(pair) not in seen]
    if not test_pairs:
        raise SRSError("no pair is left to measure accuracy on: all open as a training pair does")
    with deferred_loading():
        base = Policy(model, final_channel=True, **vars(model_options))

    classifier, tokenizer = as_classifier(base, layers)
    reader = RewardModel(classifier, tokenizer=tokenizer, compile=model_options.compile)
    features = pair_features(reader, [*train_pairs, *test_pairs])  # (pairs, 2, width), chosen before rejected
    train_features, test_features = features.split([len(train_pairs), len(test_pairs)])
    head, penalty = fit_head(train_features, train_pairs, spread, seed)
    wins = {
        "accuracy": int(((test_features[:, 0] - test_features[:, 1]) @ head[0] > 0).sum()),
        "longer_wins": sum(len(pair.chosen) > len(pair.rejected) for pair in test_pairs),
    }
    rates = {name: proportion_interval(count, len(test_pairs)) for name, count in wins.items()}
    sizes = {"train_pairs": len(train_pairs), "held_out_pairs": len(test_pairs), "penalty": penalty}

    with staged(folder) as partial:
        save_reward_model(classifier, tokenizer, head, partial)
        write_json(partial / "fit.json", {"format_version": 1, **sizes, **{k: v.as_dict() for k, v in rates.items()}})
    print(f"Fitted on {len(train_pairs):,} pairs. On {len(test_pairs):,} held-out pairs, with 95% intervals:")
    for name, rate in rates.items():
        print(f"  {name.replace('_', ' '):<12} {rate.mean:.1%}  ({rate.low:.1%} to {rate.high:.1%})")
    print(f"Reward model: {out}")
