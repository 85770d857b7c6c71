"""An export's Modelfile. Ollama reads neither a Jinja template nor a generation config."""

import json
from itertools import pairwise
from pathlib import Path

from srs_lightning.errors import SRSError
from srs_lightning.heads.serving import ServingDefaults
from srs_lightning.models.policy import Policy

# The roles in the conversations on which a Go template is compared with the run's own format.
_CONVERSATIONS = [
    [*system, *["user", "assistant"] * turns, "user"] for system in ([], ["system"]) for turns in (0, 1, 2)
]
_OLLAMA_CANNOT_CONVERT = ("qwen3", "qwen3_moe", "mistral", "granite", "gpt2")


def ollama_needs_gguf(policy: Policy) -> bool:
    """Whether Ollama runs this architecture only from a file that llama.cpp has converted."""
    return policy.files.config.get_text_config().model_type in _OLLAMA_CANNOT_CONVERT


def write_modelfile(policy: Policy, defaults: ServingDefaults, folder: Path) -> list[str]:
    """Write it for the export in `folder`. Returns warnings of what a Modelfile cannot say."""
    template, warnings = _template(defaults, folder)
    lines = ["FROM ./model.gguf" if ollama_needs_gguf(policy) else "FROM ."]
    lines += [f'TEMPLATE """{template}"""'] if template else []
    parameters = (defaults.sampling or {"temperature": 0.0}) | {"repeat_penalty": 1.0}
    lines += [f"PARAMETER {name} {value}" for name, value in parameters.items()]
    added = defaults.chat.tokenizer.added_tokens_decoder
    for stop in [*(added[token].content for token in defaults.end_tokens if token in added), *defaults.stop]:
        if '"""' in stop or not all(char.isprintable() or char in "\n\t" for char in stop):
            warnings.append("A Modelfile cannot spell one of the run's stop strings: give it with each request.")
        else:
            lines.append(f'PARAMETER stop """{stop}"""')
    (folder / "Modelfile").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return list(dict.fromkeys(warnings))


def _template(defaults: ServingDefaults, folder: Path) -> tuple[str | None, list[str]]:
    """A Go template that writes between two turns what the run's format does, its default system turn included."""
    advice = "Write the prompt yourself, and send it with `raw`."
    try:
        delimiters = defaults.delimiters()
        opening, ending = defaults.render("user")
        is_exact = all(defaults.render(*roles) == _rendered(delimiters, roles) for roles in _CONVERSATIONS[1:])
    except (SRSError, ValueError):  # the chat template rejects a role, or drops or repeats a turn
        return None, [f"The chat template has no form that Ollama reads. {advice}"]
    warnings = []
    if not is_exact:
        warnings.append(f"In Ollama, only a single user turn is written as the chat template does. {advice}")

    # Ollama adds BOS by this key alone. Without it, the template must.
    adds_bos = json.loads((folder / "tokenizer_config.json").read_bytes()).get("add_bos_token")
    bos = defaults.chat.tokenizer.bos_token or ""
    if adds_bos and not (defaults.bos + opening).startswith(bos):
        warnings.append("Ollama begins each prompt with a BOS token, which the run's prompts did not have.")

    def first(text: str) -> str:
        """The text that opens the prompt, with a BOS token unless Ollama adds one."""
        return _go(text.removeprefix(bos) if adds_bos else defaults.bos + text)

    turns = (
        '{{ $last := "" }}{{ range .Messages }}'
        f'{{{{ if eq $last "" }}}}{{{{ if eq .Role "system" }}}}{first(delimiters["system"])}'
        f"{{{{ else }}}}{first(delimiters['user'])}{{{{ end }}}}"
        f'{{{{ else if eq $last "system" }}}}{_go(delimiters["system-user"])}'
        f'{{{{ else if eq .Role "assistant" }}}}{_go(delimiters["user-assistant"])}'
        f"{{{{ else }}}}{_go(delimiters['assistant-user'])}{{{{ end }}}}"
        "{{ .Content }}{{ $last = .Role }}{{ end }}"
        f'{{{{ if ne $last "assistant" }}}}{_go(delimiters["reply"])}{{{{ end }}}}'
    )
    if [opening, ending] == _rendered(delimiters, ["user"]):
        return turns, warnings
    # The format writes a lone user turn in its own way, as that of raw text does.
    alone = f"{first(opening)}{{{{ range .Messages }}}}{{{{ .Content }}}}{{{{ end }}}}{_go(ending)}"
    return f"{{{{ if eq (len .Messages) 1 }}}}{alone}{{{{ else }}}}{turns}{{{{ end }}}}", warnings


def _rendered(delimiters: dict[str, str], roles: list[str]) -> list[str]:
    """What the Go template writes before, between and after turns of these roles."""
    return [
        delimiters[roles[0]],
        *(delimiters[f"{before}-{after}"] for before, after in pairwise(roles)),
        delimiters["reply"],
    ]


def _go(text: str) -> str:
    """A Go string literal, which is never read as a command. Unprintable characters would be dropped unless escaped."""
    literal = json.dumps(text, ensure_ascii=False)
    return "{{ " + "".join(char if char.isprintable() else f"\\U{ord(char):08x}" for char in literal) + " }}"
