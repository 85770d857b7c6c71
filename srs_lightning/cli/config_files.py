"""Preparing arguments and YAML configs for the parser, and writing a config that is safe to share."""

from collections.abc import Collection
from functools import cache
from pathlib import Path
from typing import Any

import torch
import yaml

from srs_lightning.cli.parsing import TEXT_OPTIONS, join_values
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


def find_config(name: str) -> str:
    """`eval1` and `configs/eval1.yaml` mean the shipped config, unless there is such a file here."""
    if ":" in name:  # the word is itself YAML, and may be too long to look up as a file's name
        return name
    if Path(name).exists() and not Path(name).is_dir():  # a file or a pipe
        return name
    shipped = {path.stem: path for path in sorted(shipped_configs().glob("*.yaml"))}
    if path := shipped.get(name.removeprefix("configs/").removesuffix(".yaml")):
        return str(path)
    raise SRSError(f"cannot read the config {name}: no such file, and none of those shipped ({', '.join(shipped)})")


def normalised_arguments(arguments: list[str]) -> list[str]:
    """The command line as the parser needs it."""
    words = []
    for word in join_values(arguments, ["--config", "-c", "--optimizer", "--model"]):
        flag, _, value = word.partition("=")
        if flag in ("--config", "-c"):
            word = f"--config={find_config(value)}"
        elif flag == "--optimizer":
            word = f"--optimizer={_in_torch_optim(value)}"
        elif flag == "--model":  # a subclass keeps the arguments that were given before it
            word = f"--model:keep={value}"
        words.append(word)
    return words


def config_text(path: Path) -> str:
    """The text of a config, in any encoding that a prompt file may have."""
    try:
        return (read_text if path.is_file() else _read_pipe)(path).text
    except SRSError as error:
        raise SRSError(str(error).removesuffix(", or set `encoding`")) from None


def normalised_config(text: str, sections: Collection[str], source: str) -> str:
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
            node = _child(value, "class_path") or value
            if isinstance(node, yaml.ScalarNode):
                node.value = _in_torch_optim(node.value)
        if name == "model" and isinstance(value, yaml.MappingNode):
            _drop_unused_defaults(value)
            if _child(value, "class_path"):  # a subclass keeps the arguments that were given before it
                value.value.append((yaml.ScalarNode(_TEXT, "prior_init_args"), yaml.ScalarNode(_TEXT, "keep")))
    _drop_empty(root, {*sections, "init_args"})
    return yaml.serialize(root, allow_unicode=True)


def as_yaml(config: dict[str, Any]) -> str:
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


def without_secret_addresses(value: Any) -> Any:
    """The same nested values, with the keys and passwords taken out of every web address."""
    if isinstance(value, dict):
        return {key: item if key in TEXT_OPTIONS else without_secret_addresses(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(without_secret_addresses, value))
    is_address = isinstance(value, str) and value.lower().startswith(("http://", "https://"))
    return without_secrets(value) if is_address else value


def _in_torch_optim(name: str) -> str:
    """`AdamW` means torch's. The parser would find the bare name ambiguous once bitsandbytes is imported."""
    return f"torch.optim.{name}" if isinstance(getattr(torch.optim, name, None), type) else name


def _child(node: yaml.Node, name: str) -> yaml.Node | None:
    pairs = node.value if isinstance(node, yaml.MappingNode) else []
    return next((value for key, value in pairs if key.value == name), None)


def _quote(node: yaml.Node) -> None:
    """Quote a text or a list of texts, in which YAML would read `No` as false and `1.10` as a number."""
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
