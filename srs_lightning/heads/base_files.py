"""The base model's own files in an export.

transformers saves a model in its newest layout, which other runtimes and its own older versions misread. So only the
weights are kept from what it writes, and the config and the tokenizer are the base's.
"""

import json
import logging
import re
import shutil
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import snapshot_download, try_to_load_from_cache
from huggingface_hub.repocard import metadata_load
from safetensors.torch import save_file
from transformers import AutoConfig, AutoTokenizer
from transformers.dynamic_module_utils import get_relative_imports
from transformers.modeling_utils import load_state_dict

from srs_lightning.errors import first_line
from srs_lightning.files import write_json
from srs_lightning.models.folder import Folder, tensor_shapes
from srs_lightning.models.policy import Policy
from srs_lightning.models.source import NON_TEXT_PART, tokenizer_rules

log = logging.getLogger(__name__)

# A base's folder may also hold its owner's data, logs and keys, so a file is copied only if it is named here.
_TOKENIZER = (
    *("tokenizer.json", "tokenizer_config.json", "special_tokens_map.json", "added_tokens.json", "tekken.json"),
    *("tokenizer.model", "tokenizer.model.v[0-9]", "spiece.model", "vocab.json", "merges.txt"),
    *("chat_template.jinja", "chat_template.json", "additional_chat_templates/*.jinja"),
)
_PROCESSOR = ("preprocessor_config.json", "processor_config.json", "video_preprocessor_config.json")
_QUANTISATION = ("quantize_config.json", "quant_config.json", "hf_quant_config.json")
_LICENCE_NAMES = (
    *("LICENSE", "LICENCE", "COPYING", "NOTICE", "USE_POLICY", "MODEL_LICENSE"),
    *("LICENSE-MODEL", "LICENSE-CODE", "LICENSE-APACHE", "LICENSE-MIT"),
)
_LICENCE = tuple(
    spelling + suffix
    for name in _LICENCE_NAMES
    for spelling in (name, name.title(), name.lower())
    for suffix in ("", ".md", ".txt", ".pdf")
)
_IGNORED_CONFIG_KEYS = ("_name_or_path", "transformers_version", "dtype", "use_cache")


class BaseFiles:
    """The folder that a policy came from, or its adapter's base. A model that was built in memory has none."""

    def __init__(self, policy: Policy) -> None:
        self._policy, self._name = policy, policy.files.config.name_or_path
        self._trust = {"trust_remote_code": policy.files.options.trust_remote_code}
        self._tokenizer_files = (*_TOKENIZER, *policy.tokenizer.vocab_files_names.values())

    def restore(self, target: Path, model: Any, dtype: torch.dtype) -> None:
        """Complete what `model.save_pretrained` wrote with the base's files, and give it the base's config."""
        config = json.loads((target / "config.json").read_bytes())
        if self.folder is not None:
            self._copy([*_PROCESSOR, *_QUANTISATION, *self._code_named_in("config.json", *_PROCESSOR)], target)
            base = Folder(str(self.folder), "policy")
            base_config = AutoConfig.from_pretrained(self.folder, **self._trust)
            is_whole = _add_unloaded_parts(target, base)
            if base_config.model_type == model.config.model_type:
                config = base.json("config.json")
                _apply_changes(config, _as_json(base_config), _as_json(model.config))
            elif is_whole:  # `model` is the text part of a multimodal base, whose other parts are now back
                config = base.json("config.json")
                text_config = config.get("text_config", config)
                _apply_changes(text_config, _as_json(base_config.get_text_config()), _as_json(model.config))
                text_config.pop("architectures", None)
                config["architectures"] = base_config.architectures
        for part in (config, config.get("text_config") or config):
            if not getattr(model.config, "tie_word_embeddings", True):
                part["tie_word_embeddings"] = False
            for key in part.keys() & {"dtype", "torch_dtype"} or ["dtype"]:
                part[key] = str(dtype).removeprefix("torch.")
            _add_older_rope_keys(part)
        config.pop("task_specific_params", None)  # GPT-2's make `pipeline` sample, whatever the generation config says
        write_json(target / "config.json", config)

    def copy_tokenizer(self, target: Path) -> None:
        """Copy the base's tokenizer files, or save the policy's tokenizer if it was given another."""
        if self.folder is not None and self._holds_the_policys_tokenizer():
            self._copy([*self._tokenizer_files, *self._code_named_in("tokenizer_config.json")], target)
        else:
            self._policy.tokenizer.save_pretrained(target)

    def copy_licence(self, target: Path) -> dict[str, Any]:
        """Copy the licence's files, and the base's card if it states the licence. Returns what that card states."""
        if self.folder is None:
            return {}
        self._copy(_LICENCE, target)
        card, stated = self.folder / "README.md", {}
        with suppress(Exception):  # there may be no card, and its YAML can be wrong in any way
            metadata = metadata_load(card) or {}
            stated = {key: metadata[key] for key in ("license", "license_name", "license_link") if key in metadata}
        if stated:
            shutil.copyfile(card, target / "README.base.md")
        return stated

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
            wanted = [*self._tokenizer_files, *_PROCESSOR, *_QUANTISATION, *_LICENCE, "README.md", "*.py"]
            snapshot_download(self._name, revision=snapshot.name, allow_patterns=wanted)
        except Exception as error:  # its HTTP client's errors have no common class
            log.warning(
                "Only the cached files of %s are exported, which may lack its licence: %s",
                self._name,
                first_line(error),
            )
        return snapshot

    def _copy(self, patterns: Iterable[str], target: Path) -> None:
        assert self.folder is not None
        for pattern in patterns:
            for path in filter(Path.is_file, self.folder.glob(pattern)):
                copy = target / path.relative_to(self.folder)
                copy.parent.mkdir(exist_ok=True)
                shutil.copyfile(path, copy)

    def _code_named_in(self, *configs: str) -> set[str]:
        """The base's Python files that the `auto_map` of these configs names, and those that they import."""
        base, files = Folder(str(self.folder), "policy"), set()
        references = json.dumps([base.json(config).get("auto_map") for config in configs])
        modules = re.findall(r'"(\w+)\.\w+"', references)  # "module.Class"
        while modules:
            if (name := f"{modules.pop()}.py") not in files and (path := base.find(name)):
                files.add(name)
                modules += get_relative_imports(path)
        return files

    def _holds_the_policys_tokenizer(self) -> bool:
        try:
            tokenizer = AutoTokenizer.from_pretrained(self.folder, **self._trust)
        except Exception:  # the loader raises a dozen unrelated types for a folder with no tokenizer
            return False
        return tokenizer_rules(tokenizer) == tokenizer_rules(self._policy.tokenizer)


def _add_unloaded_parts(target: Path, base: Folder) -> bool:
    """Add a shard with the base's tensors that text never passes through, such as those of a vision tower.

    Returns False, and adds nothing, if the saved tensors are not named as in the base, as after a quantisation.
    """
    shards = sorted(target.glob("*.safetensors"))
    saved = {name for shard in shards for name in tensor_shapes(shard)}
    if len(saved - base.weight_map.keys()) > 1:  # an untied output layer may be new
        return False
    unloaded = set(filter(NON_TEXT_PART.search, base.weight_map.keys() - saved))
    if not unloaded:
        return True
    tensors: dict[str, torch.Tensor] = {}
    for filename in {base.weight_map[name] for name in unloaded}:
        weights = load_state_dict(base.file(filename))
        tensors |= {name: weights[name].clone().contiguous() for name in unloaded & weights.keys()}
    shards.append(target / "unloaded.safetensors")
    save_file(tensors, shards[-1], {"format": "pt"})
    shards = [
        shard.rename(target / f"model-{number:05}-of-{len(shards):05}.safetensors")
        for number, shard in enumerate(shards, 1)
    ]
    weight_map = {name: shard.name for shard in shards for name in tensor_shapes(shard)}
    metadata = {"total_size": sum(shard.stat().st_size for shard in shards)}
    write_json(target / "model.safetensors.index.json", {"metadata": metadata, "weight_map": weight_map})
    return True


def _as_json(config: Any) -> dict[str, Any]:
    return json.loads(config.to_json_string(use_diff=False))


def _apply_changes(config: dict[str, Any], before: dict[str, Any], after: dict[str, Any]) -> None:
    """Make in `config` the changes that lead from `before` to `after`, such as a quantisation or added tokens."""
    for key in before | after:
        if key in _IGNORED_CONFIG_KEYS or before.get(key) == after.get(key):
            continue
        if key.endswith("_config") and all(isinstance(values.get(key), dict) for values in (config, before, after)):
            _apply_changes(config[key], before[key], after[key])
        elif key in after:
            config[key] = after[key]
        else:
            config.pop(key, None)
        if key == "rope_parameters":  # `_add_older_rope_keys` writes these anew
            config.pop("rope_theta", None)
            config.pop("rope_scaling", None)


def _add_older_rope_keys(config: dict[str, Any]) -> None:
    """Ollama and transformers 4 ignore `rope_parameters`, and would silently use their default `rope_theta`."""
    rope = config.get("rope_parameters") or {}
    if config.get("model_type") in ("gemma3_text", "gemma3n_text") and "sliding_attention" in rope:
        config.setdefault("rope_local_base_freq", rope["sliding_attention"]["rope_theta"])
    if config.get("model_type") in ("gemma3_text", "gemma3n_text", "olmo3"):  # they have a set for each kind of layer
        rope = rope.get("full_attention", rope)
    if "rope_theta" in rope and "rope_theta" not in config:
        config["rope_theta"] = rope["rope_theta"]
        if "partial_rotary_factor" in rope:
            config.setdefault("partial_rotary_factor", rope["partial_rotary_factor"])
        if rope.get("rope_type", "default") != "default":
            config["rope_scaling"] = {key: value for key, value in rope.items() if key != "rope_theta"}
