"""Finding a YAML config, reading it as people save it, and writing one that is safe to share."""

from collections.abc import Collection
from functools import cache
from pathlib import Path
from typing import Any

import torch
import yaml

from srs_lightning.cli.parsing import TEXT_OPTIONS
from srs_lightning.errors import SRSError, first_line
from srs_lightning.models.api_client import without_secrets
from srs_lightning.prompts.formats.text_files import read_text

_NULL, _TEXT = "tag:yaml.org,2002:null", "tag:yaml.org,2002:str"
_RELEASED_MODEL_KEYS = {"hidden_sizes", "learning_rate", "td_lambda", "td_loss", "additive", "prefix_stride"}
_RELEASED_DEFAULTS = [("learning_rate", "0.0001"), ("td_lambda", "0.0")]

_read_pipe = cache(read_text)  # a pipe can be read only once, and a command may parse its arguments again


def shipped_configs() -> Path:
    """The folder of our own configs: inside the package once it is installed, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def with_shipped_configs(arguments: list[str]) -> list[str]:
    """`--config eval1` and `--config configs/eval1.yaml` mean the shipped file, unless there is such a file here."""
    words = [part for word in arguments for part in (word.split("=", 1) if word.startswith("--config=") else [word])]
    for index, word in enumerate(words[1:], 1):
        if words[index - 1] not in ("--config", "-c") or ":" in word:  # with a colon, the word is itself YAML
            continue
        if not Path(word).exists() or Path(word).is_dir():  # `is_file` would turn a pipe away
            shipped, name = {path.stem: path for path in shipped_configs().glob("*.yaml")}, word.removesuffix(".yaml")
            if (path := shipped.get(name.removeprefix("configs/"))) is None:
                names = ", ".join(sorted(shipped))
                raise SRSError(f"cannot read the config {word}: no such file, and none of those shipped ({names})")
            words[index] = str(path)
    return words


def with_torch_optimizer(arguments: list[str]) -> list[str]:
    """`--optimizer AdamW` means torch's. The parser would find the name ambiguous once bitsandbytes is imported."""
    words = list(arguments)
    for index, word in enumerate(arguments):
        flag, equals, name = word.rpartition("=")
        if flag == "--optimizer" or (not equals and arguments[index - 1 : index] == ["--optimizer"]):
            words[index] = flag + equals + _in_torch_optim(name)
    return words


def config_text(path: Path) -> str:
    """The text of a config, in any encoding that a prompt file may have."""
    try:
        return (read_text if path.is_file() else _read_pipe)(path).text
    except SRSError as error:
        raise SRSError(str(error).removesuffix(", or set `encoding`")) from None


def normalised(text: str, sections: Collection[str], source: str) -> str:
    """The config as the parser needs it. It is edited as YAML nodes, so that each value stays as it was written."""
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", first_line(error))
        raise SRSError(f"{source}{f', line {mark.line + 1}' if mark else ''}: not valid YAML: {problem}") from None
    if root is None or root.tag == _NULL:
        return "{}"
    if not isinstance(root, yaml.MappingNode):
        raise SRSError(f"{source} must hold keys and their values, such as `max_new_tokens: 64`")
    for key, value in root.value:
        name = str(key.value)
        if name in sections and not isinstance(value, yaml.MappingNode) and value.tag not in (_NULL, _TEXT):
            raise SRSError(f"{source}, line {key.start_mark.line + 1}: {name} is a section: put keys under it")
        if name in TEXT_OPTIONS and value.tag != _NULL:
            _quote(value)
        if name == "optimizer":
            is_section = isinstance(value, yaml.MappingNode)
            for node in [each for key, each in value.value if key.value == "class_path"] if is_section else [value]:
                node.value = _in_torch_optim(node.value)
        if name == "model" and isinstance(value, yaml.MappingNode):
            _drop_unused_defaults(value)
            if any(each.value == "class_path" for each, _ in value.value):  # a subclass keeps earlier arguments
                value.value.append((yaml.ScalarNode(_TEXT, "prior_init_args"), yaml.ScalarNode(_TEXT, "keep")))
    _drop_empty(root, {*sections, "init_args"})
    return yaml.serialize(root, allow_unicode=True)


def without_secret_addresses(value: Any) -> Any:
    """The same nested values, with the keys and passwords taken out of every web address."""
    if isinstance(value, dict):
        return {key: each if key in TEXT_OPTIONS else without_secret_addresses(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(without_secret_addresses, value))
    is_address = isinstance(value, str) and value.lower().startswith(("http://", "https://"))
    return without_secrets(value) if is_address else value


def _in_torch_optim(name: Any) -> Any:
    return f"torch.optim.{name}" if isinstance(getattr(torch.optim, str(name), None), type) else name


def _quote(node: yaml.Node) -> None:
    """In a list of phrases, `No` and `1.10` are text."""
    for item in node.value if isinstance(node, yaml.SequenceNode) else [node]:
        if isinstance(item, yaml.ScalarNode):
            item.tag, item.style = _TEXT, '"'


def _drop_unused_defaults(model: yaml.MappingNode) -> None:
    """Version 0.1.0 saved the paper's defaults beside an additive Q too, which ignored them and would now use them."""
    values = {key.value: value.value for key, value in model.value}
    if values.keys() == _RELEASED_MODEL_KEYS and values["additive"] == "true":
        model.value = [(key, value) for key, value in model.value if (key.value, value.value) not in _RELEASED_DEFAULTS]


def _drop_empty(node: yaml.Node, keys: Collection[str]) -> None:
    """A section with nothing under it sets nothing. Other keys keep their null, which may turn something off."""
    if isinstance(node, yaml.MappingNode):
        node.value = [(key, value) for key, value in node.value if value.tag != _NULL or str(key.value) not in keys]
        for _, value in node.value:
            _drop_empty(value, ["init_args"])
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _drop_empty(item, ["init_args"])
    elif node.tag == _NULL:
        node.value = "null"  # the parser takes a lone `key:` for text
