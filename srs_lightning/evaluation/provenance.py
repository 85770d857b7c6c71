"""What a file of results records of the models, data and code that it was made from."""

import json
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from srs_lightning import __version__
from srs_lightning.files import digest
from srs_lightning.results.names import SOURCE_ONLY
from srs_lightning.rewards.identity import UNSTATED, identity_of, is_users
from srs_lightning.rewards.noise import Noise
from srs_lightning.rollouts.experiment import Experiment


def provenance(run: Experiment, **inputs: Any) -> dict[str, Any]:
    """`inputs` are further things to keep a digest of, such as the prompts.

    A name says nothing of edited code, weights or data, so only the digests show that two runs had the same ones.
    """
    rewards = {"reward": run.reward, **({"proxy": run.proxy} if run.proxy else {})}
    rewards |= {f"reward_{name}": scorer for name, scorer in run.scorers.items()}
    families = (run.soft, run.args, run.cd, run.steer)
    shapers = [variant.shaper for family in families for variant in family.variants().values()]
    inputs |= rewards | {"guides and shapers": list(filter(is_users, [*run.guides.values(), *shapers]))}

    def digest_of(value: Any) -> str:
        identity = json.dumps(identity_of(value)).replace(run.date or "", "")  # the next seed may run on another day
        return digest(identity) + (SOURCE_ONLY if UNSTATED in identity else "")

    return {
        "version": __version__,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "policy": run.policy.name,
        "policy_fingerprint": run.policy.files.fingerprint,
        "dtype": str(run.policy.files.dtype).removeprefix("torch."),
        **{key: reward.name for key, reward in rewards.items()},
        "reward_noise": asdict(run.reward_noise) if isinstance(run.reward_noise, Noise) else run.reward_noise,
        "max_new_tokens": run.max_new_tokens,
        "decoding": "sampled" if run.decoding.sample else "greedy",
        "temperature": run.decoding.temperature,
        "seed": run.seed,
        **({"template_date": run.date} if run.date else {}),
        "digests": {name: digest_of(value) for name, value in inputs.items() if value},
        "libraries": {name: version(name) for name in ("torch", "transformers", "lightning")},
    }
