"""The base model's own files in an export.

transformers saves a model in its newest layout, which other runtimes and its own older versions misread. So only the
weights are kept from what it writes.
"""

import json
import logging
import re
import shutil
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from huggingface_hub import snapshot_download, try_to_load_from_cache
from huggingface_hub.repocard import metadata_load
from safetensors.torch import save_file
from transformers import AutoConfig, AutoTokenizer

from srs_lightning.errors import first_line
from srs_lightning.files import write_json
from srs_lightning.models.folder import Folder, read_tensor, tensor_shapes
from srs_lightning.models.policy import Policy
from srs_lightning.models.source import NON_TEXT_PART, tokenizer_rules

log = logging.getLogger(__name__)

_WEIGHTS = (
    *(".safetensors", ".bin", ".pt", ".pth", ".ckpt", ".distcp", ".pkl", ".npz", ".h5", ".keras", ".msgpack", ".ot"),
    *(".onnx", ".onnx_data", ".gguf", ".ggml", ".llamafile", ".tflite", ".mlmodel", ".nemo", ".engine", ".index.json"),
)
_LARGEST_OTHER_FILE = 100_000_000  # above this it is weights, whatever its name. The largest tokenizers take 35 MB
_TEMPLATES = "additional_chat_templates"
_TOKENIZER = re.compile(r"token|vocab|merges|spiece|sentencepiece|tekken|chat_template")
_INCIDENTAL = ("_name_or_path", "transformers_version", "dtype", "use_cache")


class BaseFiles:
    """The folder that a policy came from, or its adapter's base. A model that was built in memory has none."""

    def __init__(self, policy: Policy) -> None:
        self._policy, self._name = policy, policy.files.config.name_or_path
        self._trust = {"trust_remote_code": policy.files.options.trust_remote_code}

    def restore(self, target: Path, model: Any) -> None:
        """Turn what `model.save_pretrained` wrote into the base's own files, with what differs in `model`."""
        config = json.loads((target / "config.json").read_bytes())
        for path in self._files():
            if not _TOKENIZER.search(path.name) and path.name not in ("config.json", "adapter_config.json"):
                shutil.copyfile(path, target / ("README.base.md" if path.name.lower() == "readme.md" else path.name))
        self.copy_tokenizer(target)
        if self.folder is not None:
            own, loaded = self._own_config()
            is_text_part = loaded.model_type != model.config.model_type
            if self._add_unloaded_parts(target) or not is_text_part:
                text = own.get("text_config", own) if is_text_part else own
                _update(text, _as_json(loaded.get_text_config() if is_text_part else loaded), _as_json(model.config))
                if is_text_part:
                    text.pop("architectures", None)
                    own["architectures"] = loaded.architectures
                config = own
        for part in (config, config.get("text_config") or config):
            part["tie_word_embeddings"] = False
            for key in part.keys() & {"dtype", "torch_dtype"}:
                part[key] = str(model.dtype).removeprefix("torch.")
            _add_older_rope_keys(part)
        config.pop("task_specific_params", None)  # GPT-2's make `pipeline` sample, whatever the generation config says
        write_json(target / "config.json", config)

    def copy_tokenizer(self, target: Path) -> None:
        """The base's files, unless the policy was given another tokenizer."""
        ours = self._policy.tokenizer
        if self.folder is None or not self._holds_tokenizer(ours):
            ours.save_pretrained(target)
            return
        for path in self._files():
            if _TOKENIZER.search(path.name):
                shutil.copyfile(path, target / path.name)
        for path in self.folder.glob(f"{_TEMPLATES}/*.jinja"):
            (target / _TEMPLATES).mkdir(exist_ok=True)
            shutil.copyfile(path, target / _TEMPLATES / path.name)

    def licence(self) -> dict[str, Any]:
        """What the head of the base's card says of it."""
        with suppress(Exception):  # there may be no card, and its YAML can be wrong in any way
            found = metadata_load(self.folder / "README.md") or {}  # type: ignore[operator]
            return {key: value for key, value in found.items() if key in ("license", "license_name", "license_link")}
        return {}

    @cached_property
    def folder(self) -> Path | None:
        """Loading a hub model fetches only the files that it needs, so the other small ones are fetched here."""
        if (Path(self._name) / "config.json").is_file():
            return Path(self._name) if self._name else None
        cached: Any = self._policy.files.find("config.json")
        with suppress(ValueError):  # the name is no hub id
            cached = cached or try_to_load_from_cache(self._name, "config.json")
        if not isinstance(cached, str | Path):
            return None
        snapshot = Path(cached).parent  # named by its commit
        try:
            skipped = [*(f"*{suffix}" for suffix in _WEIGHTS), "*/*", ".*"]
            snapshot_download(self._name, revision=snapshot.name, ignore_patterns=skipped)
        except Exception as error:  # its HTTP client's errors have no common class
            log.warning(
                "Only the cached files of %s are exported, which may lack its licence: %s",
                self._name,
                first_line(error),
            )
        return snapshot

    def _files(self) -> list[Path]:
        """Subfolders hold other formats and a trainer's checkpoints, and Ollama would read their configs too."""
        paths = sorted(self.folder.iterdir()) if self.folder else []
        paths = [path for path in paths if path.is_file() and not path.name.startswith(".")]
        return [p for p in paths if not p.name.endswith(_WEIGHTS) and p.stat().st_size <= _LARGEST_OTHER_FILE]

    def _own_config(self) -> tuple[dict[str, Any], Any]:
        """As it is written, and as transformers reads it."""
        return Folder(str(self.folder), "policy").json("config.json"), AutoConfig.from_pretrained(
            self.folder, **self._trust
        )

    def _holds_tokenizer(self, ours: Any) -> bool:
        try:
            return tokenizer_rules(AutoTokenizer.from_pretrained(self.folder, **self._trust)) == tokenizer_rules(ours)
        except Exception:  # the loader raises a dozen unrelated types for a folder with no tokenizer
            return False

    def _add_unloaded_parts(self, target: Path) -> bool:
        """Copy the weights that text never passes through, such as a vision tower. False if there are none to add."""
        base = Folder(str(self.folder), "policy")
        shards = sorted(target.glob("*.safetensors"))
        written = {name for shard in shards for name in tensor_shapes(shard)}
        names = [name for name in base.weight_map if name not in written and NON_TEXT_PART.search(name)]
        if not names or len(written - base.weight_map.keys()) > 1:  # more than the output layer: the names differ
            return False
        for number, filename in enumerate(sorted({base.weight_map[name] for name in names})):
            held = [name for name in names if base.weight_map[name] == filename]
            shards.append(target / f"unloaded-{number}.safetensors")
            save_file({name: read_tensor(base.file(filename), name) for name in held}, shards[-1], {"format": "pt"})
        shards = [
            shard.rename(target / f"model-{number:05}-of-{len(shards):05}.safetensors")
            for number, shard in enumerate(shards, 1)
        ]
        index = {
            "metadata": {"total_size": sum(shard.stat().st_size for shard in shards)},
            "weight_map": {name: shard.name for shard in shards for name in tensor_shapes(shard)},
        }
        write_json(target / "model.safetensors.index.json", index)
        return True


def _as_json(config: Any) -> dict[str, Any]:
    return json.loads(config.to_json_string(use_diff=False))


def _update(own: dict[str, Any], before: dict[str, Any], after: dict[str, Any]) -> None:
    """Make in `own` the changes that lead from `before` to `after`, such as a quantisation or added tokens."""
    for key in [key for key in before | after if key not in _INCIDENTAL and before.get(key) != after.get(key)]:
        if key.endswith("_config") and all(isinstance(each.get(key), dict) for each in (own, before, after)):
            _update(own[key], before[key], after[key])
        elif key in after:
            own[key] = after[key]
        else:
            own.pop(key, None)
        if key == "rope_parameters":
            own.pop("rope_theta", None)
            own.pop("rope_scaling", None)


def _add_older_rope_keys(config: dict[str, Any]) -> None:
    """Ollama and transformers 4 ignore `rope_parameters`, and would run with a default base in silence."""
    rope = config.get("rope_parameters") or {}
    if "rope_theta" in rope and "rope_theta" not in config:
        config["rope_theta"] = rope["rope_theta"]
        if "partial_rotary_factor" in rope:
            config.setdefault("partial_rotary_factor", rope["partial_rotary_factor"])
        if rope.get("rope_type", "default") != "default":
            config["rope_scaling"] = {key: value for key, value in rope.items() if key != "rope_theta"}
