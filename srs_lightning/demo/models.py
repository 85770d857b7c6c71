"""The demo's models: two from the hub, and a reward model that is made of the first and a shipped head."""

import logging
import shutil
from pathlib import Path

import torch
from filelock import FileLock
from huggingface_hub import hf_hub_download, try_to_load_from_cache
from safetensors.torch import load_file

from srs_lightning.errors import SRSError, first_line
from srs_lightning.files import user_cache
from srs_lightning.models.folder import hash_file
from srs_lightning.models.loading import deferred_loading
from srs_lightning.models.policy import Policy
from srs_lightning.rewards.head_fitting import as_classifier, save_reward_model

log = logging.getLogger(__name__)

POLICY = "HuggingFaceTB/SmolLM2-135M-Instruct"
EMBEDDER = "sentence-transformers/all-MiniLM-L6-v2"
REWARD_HEAD = Path(__file__).with_name("reward_head.safetensors")
REWARD_LAYERS = 16

_MODEL_FILES = ("config.json", "tokenizer.json", "tokenizer_config.json", "model.safetensors")
_FILES = {
    POLICY: (*_MODEL_FILES, "generation_config.json"),
    EMBEDDER: (*_MODEL_FILES, "README.md", "modules.json", "sentence_bert_config.json", "1_Pooling/config.json"),
}


def download() -> None:
    """Put both models in the hub's cache, or say what is needed."""
    for name in _FILES:
        _download(name)


def policy_folder() -> Path:
    return _download(POLICY)


def embedder_folder() -> Path:
    return _download(EMBEDDER)


def reward_folder() -> Path:
    """The policy's first layers under the shipped head. Each head gets a new folder, since old runs name theirs."""
    folder = user_cache() / "demo" / f"preference-{hash_file(REWARD_HEAD)[:8]}"
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_suffix(".lock")):
            if not folder.exists():
                _make_reward_model(folder)
    return folder


def fastest_dtype() -> str:
    """bfloat16 where the hardware has it. Emulated, it is slower than float32."""
    if torch.cuda.is_available():
        has_it = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        has_it = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
    return "bfloat16" if has_it else "float32"


def _download(name: str) -> Path:
    """The model's folder in the hub's cache. The hub is asked only if a file is missing."""
    cached = [try_to_load_from_cache(name, file) for file in _FILES[name]]
    if all(isinstance(path, str) for path in cached):
        return Path(str(cached[0])).parent
    log.info("Downloading %s (once)", name)
    try:
        paths = [hf_hub_download(name, file) for file in _FILES[name]]
    except Exception as error:  # its HTTP client's errors have no common class
        raise SRSError(
            f"the demo needs {POLICY} (270 MB) and {EMBEDDER} (90 MB) from the Hugging Face hub. Run it once online, "
            f"or set HF_HOME to a cache that has them. Downloading {name} failed: {first_line(error)}"
        ) from error
    return Path(paths[0]).parent


def _make_reward_model(folder: Path) -> None:
    """The folder appears whole or not at all."""
    with deferred_loading():
        policy = Policy(policy_folder(), device="cpu")
    log.info("Making the preference model in %s (once)", folder)
    partial = folder.with_suffix(".partial")
    shutil.rmtree(partial, ignore_errors=True)
    save_reward_model(*as_classifier(policy, REWARD_LAYERS), load_file(REWARD_HEAD)["score.weight"], partial)
    partial.rename(folder)
