"""Reading a YAML config as people save it."""

from collections.abc import Collection
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml

from srs_lightning.errors import SRSError, first_line
from srs_lightning.prompts.formats.text_files import read_lines

_NULL, _TEXT = "tag:yaml.org,2002:null", "tag:yaml.org,2002:str"


def config_text(path: Path) -> str:
    """In any encoding that a prompt file may have."""
    if not path.is_file():  # a pipe can be read only once
        with TemporaryDirectory() as folder:
            (copy := Path(folder) / path.name).write_bytes(path.read_bytes())
            return config_text(copy)
    try:
        lines = list(read_lines(path, None))
    except SRSError as error:
        raise SRSError(str(error).removesuffix(", or set `encoding`")) from None
    return "\n" * (lines[0][0] - 1) + "".join(line for _, line in lines) if lines else ""


def without_empty_sections(text: str, sections: Collection[str], source: str) -> str:
    """A section with nothing under it sets nothing. Other keys keep their null, which may turn something off."""
    try:
        root = yaml.compose(text, yaml.SafeLoader)  # as nodes, so that the parser reads each value as it was written
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", first_line(error))
        raise SRSError(f"{source}{f', line {mark.line + 1}' if mark else ''}: not valid YAML: {problem}") from None
    if root is None or root.tag == _NULL:
        return "{}"
    if not isinstance(root, yaml.MappingNode):
        raise SRSError(f"{source} must hold keys and their values, such as `max_new_tokens: 64`")
    for key, value in root.value:
        if str(key.value) in sections and not isinstance(value, yaml.MappingNode) and value.tag not in (_NULL, _TEXT):
            raise SRSError(f"{source}, line {key.start_mark.line + 1}: {key.value} is a section: put keys under it")
    _drop_empty(root, {*sections, "init_args"})
    return yaml.serialize(root, allow_unicode=True)


def _drop_empty(node: yaml.Node, keys: Collection[str]) -> None:
    if isinstance(node, yaml.MappingNode):
        node.value = [(key, value) for key, value in node.value if value.tag != _NULL or str(key.value) not in keys]
        for _, value in node.value:
            _drop_empty(value, ["init_args"])
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _drop_empty(item, ["init_args"])
    elif node.tag == _NULL:
        node.value = "null"  # the parser takes a lone `key:` for text
