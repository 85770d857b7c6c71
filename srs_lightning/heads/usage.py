"""How to load and serve an export, for its card and for the commands that write one."""

import json
import shlex
from pathlib import Path
from textwrap import indent

from srs_lightning.heads.lora import adapter_base
from srs_lightning.heads.modelfile import ollama_needs_gguf
from srs_lightning.heads.provenance import public_name
from srs_lightning.heads.serving import VLLM_RANKS
from srs_lightning.heads.steer import SteerHead
from srs_lightning.models.policy import Policy
from srs_lightning.results.text import one_line


def how_to_serve(policy: Policy, head: SteerHead, folder: Path, published_as: str | None = None) -> str:
    """Python that loads the export in `folder`, then the commands that serve it.

    Args:
        policy: The export's base.
        head: The head that was exported.
        folder: A whole model or an adapter.
        published_as: A name for the folder, in a text that must hold no path of this machine.
    """
    name = published_as or str(folder)
    path = shlex.quote(one_line(name if Path(name).is_absolute() else f"./{name}"))
    imports, arguments, flags = "pipeline", repr(name), ""
    if has_own_code(policy):
        arguments, flags = f"{arguments}, trust_remote_code=True", " --trust-remote-code"
    if not json.loads((folder / "generation_config.json").read_bytes())["do_sample"]:  # vLLM does not read that key
        flags += """ --override-generation-config '{"temperature": 0}'"""
    if (folder / "adapter_config.json").exists():
        imports = "GenerationConfig, pipeline"
        arguments += f", tokenizer={name!r}, generation_config=GenerationConfig.from_pretrained({name!r})"
        base = adapter_base(policy, head)
        commands = _adapter_commands(public_name(base) if published_as else base, folder, path, flags)
    else:
        commands = _model_commands(policy, folder, path, flags)
    is_raw = (head.config.prompting or {}).get("format", policy.chat.format) == "raw"
    prompt = '"Once upon a time"' if is_raw else '[{"role": "user", "content": "Hello!"}]'
    python = [
        f"from transformers import {imports}",
        f'steered = pipeline("text-generation", {arguments})',
        f"print(steered({prompt}))",
    ]
    # The code is indented and not fenced, since backticks in a name could close a fence.
    blocks = {"Load it in Python:": python, "Or serve it:": commands}
    return "\n\n".join(f"{title}\n\n" + indent("\n".join(lines), "    ") for title, lines in blocks.items() if lines)


def has_own_code(policy: Policy) -> bool:
    return any(type(part).__module__.startswith("transformers_modules.") for part in (policy.model, policy.tokenizer))


def _model_commands(policy: Policy, folder: Path, path: str, flags: str) -> list[str]:
    config = json.loads((folder / "config.json").read_bytes())
    is_float32 = "float32" in (config.get("dtype"), config.get("torch_dtype"))  # vLLM would load that in 16 bits
    commands = [f"vllm serve {path}{' --dtype float32' if is_float32 else ''}{flags}"]
    if has_own_code(policy) or "quantization_config" in config:  # Ollama converts neither
        return commands
    if ollama_needs_gguf(policy):
        commands.append(f"python llama.cpp/convert_hf_to_gguf.py {path} --outfile {path}/model.gguf")
    return [*commands, f"ollama create steered -f {path}/Modelfile"]


def _adapter_commands(base: str, folder: Path, path: str, flags: str) -> list[str]:
    config = json.loads((folder / "adapter_config.json").read_bytes())
    ranks = [rank for rank in VLLM_RANKS if rank >= config["r"]]
    # vLLM takes no adapter for GPT-2, whose layers are transposed, and none that holds whole modules.
    if not ranks or config.get("fan_in_fan_out") or config.get("modules_to_save"):
        return []
    if config["revision"]:
        flags += f" --revision {shlex.quote(config['revision'])}"
    if (folder / "chat_template.jinja").exists():
        flags += f" --chat-template {path}/chat_template.jinja"
    return [  # on a CPU, vLLM answers for the base with its last adapter slot, so that one must stay empty
        f"vllm serve {shlex.quote(one_line(base))} --enable-lora --lora-modules steered={path} --max-loras 2 "
        f"--max-lora-rank {ranks[0]} --generation-config {path}{flags}"
    ]
