"""The prompt format and the decoding of a head's run, as the defaults of whatever loads its export."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from srs_lightning.files import write_json
from srs_lightning.heads.provenance import prompting_of
from srs_lightning.heads.steer import SteerConfig
from srs_lightning.models.chat import Chat
from srs_lightning.models.policy import NEXT_TURN, Detokenizer, Policy
from srs_lightning.prompts.prompt import Prompt, as_prompt

VLLM_RANKS = (1, 8, 16, 32, 64, 128, 256, 320, 512)  # the values that vLLM's --max-lora-rank takes
_WORDS = "\ue000"  # a private-use character, which stands for the words of a turn


@dataclass(frozen=True)
class ServingDefaults:
    """How a head's run wrote its prompts and decoded.

    Attributes:
        options: The template options that the chat template reads.
        sampling: The temperature, top_k and top_p, each spelled out since runtimes have other defaults. None is greedy.
        stop: The run's stop strings.
        end_tokens: The ids that end a response.
        inherited: What is kept of the base's generation config: its special ids and its way of sampling.
        warnings: Where a runtime's defaults cannot be made the run's.
    """

    chat: Chat
    options: dict[str, Any]
    sampling: dict[str, Any] | None
    stop: list[str]
    end_tokens: list[int]
    inherited: dict[str, Any]
    warnings: list[str]

    @classmethod
    def of(cls, policy: Policy, config: SteerConfig) -> "ServingDefaults":
        """An earlier release's head does not record its prompt format, so that of `policy` is used."""
        warnings = []
        prompting = config.prompting or prompting_of(policy)
        if prompting | {"date": None} != prompting_of(policy) | {"date": None}:
            warnings.append("The export writes prompts as the head's fit did, and not as the policy that it was given.")
        chat = Chat(policy.tokenizer, **prompting)
        source = chat.template.source if chat.template else ""
        options = {k: v for k, v in prompting["template_options"].items() if re.search(rf"\b{re.escape(k)}\b", source)}

        decoding = config.decoding or {"sampling": None, "stop": []}
        if config.decoding is None and config.validation.get("decoding") == "sampled":
            decoding["sampling"] = {"temperature": 1.0, "top_k": None, "top_p": None}
            warnings.append(
                "The head's run sampled, but the head does not say how. The export samples at temperature 1."
            )
        sampling = decoding["sampling"] and {
            "temperature": float(decoding["sampling"]["temperature"]),
            "top_k": decoding["sampling"]["top_k"] or 0,
            "top_p": float(decoding["sampling"]["top_p"] or 1),
        }

        stop = list(dict.fromkeys([*decoding["stop"], *([] if chat.format == "chat" else [NEXT_TURN])]))
        if decoding["stop"] or chat.format not in ("chat", "raw"):
            # With `stop_strings` in the generation config, `pipeline` fails for want of a tokenizer.
            warnings.append(
                "transformers and vLLM take no stop strings from a model's files: give the run's with each request."
            )
        end_tokens = policy.detokenizer.end_tokens | Detokenizer(chat, []).end_tokens

        # A greedy export keeps the base's way of sampling for a caller who asks for `do_sample=True`.
        keys = ["bos_token_id", "pad_token_id", *([] if sampling else ["temperature", "top_k", "top_p", "min_p"])]
        base_values = {key: getattr(getattr(policy.model, "generation_config", None), key, None) for key in keys}
        inherited = {key: value for key, value in base_values.items() if isinstance(value, int | float) and value >= 0}
        return cls(chat, options, sampling, stop, sorted(end for end in end_tokens if end >= 0), inherited, warnings)

    def write(self, folder: Path) -> None:
        """Write the generation config, and put the chat template into the tokenizer's files in `folder`."""
        generation = {"do_sample": self.sampling is not None, **(self.sampling or {}), "repetition_penalty": 1.0}
        ends = {"eos_token_id": self.end_tokens} if self.end_tokens else {}
        write_json(folder / "generation_config.json", generation | self.inherited | ends)
        if (template := self.chat_template()) is not None:
            _set_chat_template(folder, template)

    def chat_template(self) -> str | None:
        """A template that writes the run's prompts with no options given, or None for raw text."""
        if self.chat.template is not None:
            defaults = "".join(
                f"{{% if {name} is not defined or {name} is none %}}"
                f"{{% set {name} = {_literal(value)} %}}{{% endif %}}\n"
                for name, value in self.options.items()
            )
            source, header = self.chat.template.source, self.chat.template.channel_header
            if header:  # Jinja drops a template's last newline, so that goes before more text is appended
                opening = f"{{% if add_generation_prompt %}}{{{{ {_literal(header)} }}}}{{% endif %}}"
                source = source.removesuffix("\n") + "{{ '' }}" + opening
            return defaults + source
        if self.chat.format == "raw":
            return None
        literal = {name: _literal(text) for name, text in self.delimiters().items()}
        return (
            f"{{{{ {_literal(self.bos)} }}}}{{% for message in messages %}}"
            f"{{% if loop.first %}}{{{{ {literal['system']} if message['role'] == 'system' else {literal['user']} }}}}"
            f"{{% elif message['role'] == 'assistant' %}}{{{{ {literal['user-assistant']} }}}}"
            f"{{% else %}}{{{{ {literal['assistant-user']} }}}}{{% endif %}}{{{{ message['content'] }}}}{{% endfor %}}"
            f"{{% if add_generation_prompt %}}{{{{ {literal['reply']} }}}}{{% endif %}}"
        )

    @property
    def bos(self) -> str:
        """What the tokenizer puts before text that no chat template wrote."""
        tokenizer = self.chat.tokenizer
        is_added = self.chat.open_turn(as_prompt("a"))[0] == tokenizer.bos_token_id
        return tokenizer.bos_token if is_added and self.chat.format != "chat" else ""

    def render(self, *roles: str) -> list[str]:
        """What the run's format writes before, between and after turns of these roles."""
        messages = [{"role": role, "content": _WORDS} for role in roles]
        return self.chat.render(Prompt("", messages)).split(_WORDS)

    def delimiters(self) -> dict[str, str]:
        """The text before a first turn of each role, between two roles, and before the reply."""
        user, user_assistant, assistant_user, reply = self.render("user", "assistant", "user")
        system, system_user, _ = self.render("system", "user")
        return {
            "user": user,
            "system": system,
            "system-user": system_user,
            "user-assistant": user_assistant,
            "assistant-user": assistant_user,
            "reply": reply,
        }


def _literal(value: Any) -> str:
    """Jinja reads Python's spelling of JSON values."""
    return repr(json.loads(json.dumps(value)))


def _set_chat_template(folder: Path, template: str) -> None:
    """Write the template in each place where the base keeps one, since runtimes differ in which they read."""
    is_in_json = False
    for path in filter(Path.exists, (folder / "tokenizer_config.json", folder / "chat_template.json")):
        settings = json.loads(path.read_bytes())
        if not (old := settings.get("chat_template")):
            continue
        is_in_json = True
        new: Any = template
        if isinstance(old, list):  # of named templates
            new = [{"name": "default", "template": template}, *(entry for entry in old if entry["name"] != "default")]
        if new != old:
            write_json(path, settings | {"chat_template": new})
    if (jinja := folder / "chat_template.jinja").exists() or not is_in_json:
        jinja.write_text(template, encoding="utf-8")
