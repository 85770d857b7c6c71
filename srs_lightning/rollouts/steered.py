"""Sampling from a steered policy: on the run's server if it can load the head as a LoRA adapter, and else here."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from srs_lightning.decoding.sequences import SamplingParams
from srs_lightning.decoding.steer import Steer
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError
from srs_lightning.heads.lora import with_rank, write_adapter
from srs_lightning.heads.steer import SteerHead
from srs_lightning.models.server import Server
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.rollouts.served import Served
from srs_lightning.rollouts.sources import Sampled, Steering

log = logging.getLogger(__name__)

_RANK = 16  # the most that vLLM takes by default


@contextmanager
def steered_source(
    run: Experiment,
    samples: int,
    params: SamplingParams,
    guide: Steer,
    key: str,
    seed: int,
    server: Server | None,
    root: Path,
    ranks: Ranks,
) -> Iterator[tuple[Sampled, Steer]]:
    """The source of a round's responses, and the very guide that it samples with. `key` names the head."""
    name, folder = f"srs-{key}", (root / "adapters" / key).resolve()
    served = ranks.on_rank_zero(lambda: None if server is None else _load(server, run, guide, name, folder))
    if server is None or served is None:
        yield Sampled(run, samples, params, Steering(guide, key, seed)), guide
        return
    guide = Steer(served)
    try:
        yield Served(run, samples, params, server, name, Steering(guide, key, seed)), guide
    finally:
        with suppress(SRSError):
            if ranks.rank == 0:
                server.post("/v1/unload_lora_adapter", {"lora_name": name})


def _load(server: Server, run: Experiment, guide: Steer, name: str, folder: Path) -> SteerHead | None:
    try:
        served = with_rank(guide.head.at(guide.strength), _RANK)
        folder.mkdir(parents=True, exist_ok=True)
        write_adapter(run.policy, served, folder)
        if name not in server.models():  # a fit that was killed leaves it loaded
            server.post("/v1/load_lora_adapter", {"lora_name": name, "lora_path": str(folder)})
    except SRSError as error:
        log.warning(
            "This round is sampled here, since %s cannot load the head: %s. vLLM needs --enable-lora, "
            "VLLM_ALLOW_RUNTIME_LORA_UPDATING=1 and access to %s",
            *(server, error, folder.parent),
        )
        return None
    return served
