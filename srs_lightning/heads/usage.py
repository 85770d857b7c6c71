"""How to load and serve an export, for its card and for the commands that write one."""

import json
import shlex
from pathlib import Path
from textwrap import indent

import torch

from srs_lightning.heads.lora import adapter_base, served_rank
from srs_lightning.heads.provenance import public_name
from srs_lightning.heads.runtimes import loses_steering, ollama_needs_gguf, vllm_refusal
from srs_lightning.heads.steer import SteerHead
from srs_lightning.models.policy import Policy
from srs_lightning.results.text import one_line


def how_to_serve(policy: Policy, head: SteerHead, folder: Path, published_as: str | None = None) -> str:
    """Python that loads the export in `folder`, then commands for the servers that keep its steering.

    Args:
        policy: The export's base.
        head: The head that was exported.
        folder: A whole model or an adapter.
        published_as: A name for the folder, in a text that must hold no path of this machine.
    """
    name, adapter = published_as or str(folder), folder / "adapter_config.json"
    path = shlex.quote(one_line(name if Path(name).is_absolute() else f"./{name}"))
    trust, flag = (", trust_remote_code=True", " --trust-remote-code") if has_own_code(policy) else ("", "")
    imports, own, commands = "pipeline", "", []
    if adapter.exists():
        imports = "GenerationConfig, pipeline"
        own = f", tokenizer={name!r}, generation_config=GenerationConfig.from_pretrained({name!r})"
        if not vllm_refusal(policy, rank := json.loads(adapter.read_bytes())["r"]):
            base = public_name(adapter_base(policy)) if published_as else adapter_base(policy)
            flag += f" --revision {shlex.quote(revision)}" if (revision := policy.files.options.revision) else ""
            template = f" --chat-template {path}/chat_template.jinja" * (folder / "chat_template.jinja").exists()
            commands.append(  # on a CPU, vLLM answers for the base with its last adapter slot, so that must stay empty
                f"vllm serve {shlex.quote(one_line(base))}{flag} --enable-lora --lora-modules steered={path} "
                f"--max-loras 2 --max-lora-rank {served_rank(rank)} --generation-config {path}{template}"
            )
    else:
        if not loses_steering(policy, "vLLM"):  # unless it is told, it rounds float32 to 16 bits
            commands.append(f"vllm serve {path}{flag}" + " --dtype float32" * (policy.model.dtype == torch.float32))
        if not loses_steering(policy, "Ollama") and not flag:
            if ollama_needs_gguf(policy):
                commands.append(f"python llama.cpp/convert_hf_to_gguf.py {path} --outfile {path}/model.gguf")
            commands.append(f"ollama create steered -f {path}/Modelfile")
    is_raw = (head.config.prompting or {}).get("format", policy.chat.format) == "raw"
    prompt = '"Once upon a time"' if is_raw else '[{"role": "user", "content": "Hello!"}]'
    python = [
        f"from transformers import {imports}",
        f'steered = pipeline("text-generation", {name!r}{own}{trust})',
        f"print(steered({prompt}))",
    ]
    # Indented, since no name can end such a block of Markdown.
    blocks = {"Load it in Python:": python, "Or serve it:": commands}
    return "\n\n".join(f"{title}\n\n" + indent("\n".join(lines), "    ") for title, lines in blocks.items() if lines)


def has_own_code(policy: Policy) -> bool:
    return any(type(part).__module__.startswith("transformers_modules.") for part in (policy.model, policy.tokenizer))
