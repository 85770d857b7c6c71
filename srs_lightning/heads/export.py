"""Writing a steered policy to a new folder, as a whole model or as an adapter, with its card and its defaults."""

import logging
from pathlib import Path

from srs_lightning.distributed.folder_lock import require_empty, staged
from srs_lightning.errors import SRSError
from srs_lightning.heads.base_files import BaseFiles
from srs_lightning.heads.lora import adapter_base, with_rank, write_adapter
from srs_lightning.heads.model_card import changes_of, model_card
from srs_lightning.heads.modelfile import write_modelfile
from srs_lightning.heads.serving import ServingDefaults
from srs_lightning.heads.steer import SteerHead
from srs_lightning.heads.whole_model import write_model
from srs_lightning.models.policy import Policy
from srs_lightning.results.wording import change_warnings

log = logging.getLogger(__name__)


def export(policy: Policy, head: SteerHead, folder: Path, adapter: bool = False, rank: int | None = None) -> None:
    """Write the whole model, or an adapter of at most this rank. The folder appears whole or not at all."""
    folder = require_exportable(policy, head, folder, adapter, rank)
    head = with_rank(head, rank) if adapter else head
    defaults, base = ServingDefaults.of(policy, head.config), BaseFiles(policy)
    warnings = defaults.warnings
    with staged(folder) as partial:
        base.copy_tokenizer(partial)
        if adapter:
            write_adapter(policy, head, partial)
            defaults.write(partial)
            if template := defaults.chat_template():  # for vLLM's --chat-template, as it reads the base's tokenizer
                (partial / "chat_template.jinja").write_text(template, encoding="utf-8")
        else:
            write_model(policy, head, base, partial)
            defaults.write(partial)
            warnings = [*write_modelfile(policy, defaults, partial), *warnings]
        card = model_card(policy, head, partial, folder.name, defaults, base.copy_licence(partial), warnings)
        (partial / "README.md").write_text(card, encoding="utf-8")
    changes = changes_of(head)
    for warning in [*(change_warnings(changes) if changes else []), *warnings]:
        log.warning("%s", warning)


def require_free_folder(policy: Policy, folder: Path) -> Path:
    """Refuse a folder that is in use, or lies in the policy's own. Returns its full path."""
    for name in (policy.name, policy.files.config.name_or_path):
        if name and Path(name).is_dir() and folder.expanduser().resolve().is_relative_to(Path(name).resolve()):
            raise SRSError(f"{folder} is the policy's own folder, or lies in it: choose another")
    return require_empty(folder)


def require_exportable(policy: Policy, head: SteerHead, folder: Path, adapter: bool, rank: int | None = None) -> Path:
    """The checks that load no weights. Returns the folder's full path."""
    folder = require_free_folder(policy, folder)
    if (reason := head.config.validation.get("nothing_learned")) or head.is_idle:
        raise SRSError(f"this head changes nothing, since its fit learned nothing: {reason or 'its weights are zero'}")
    head.require_policy(policy)
    if not head.config.strength:
        raise SRSError("at the strength 0 a head changes nothing: the export would be the base model")
    if adapter:
        adapter_base(policy, head)
    elif rank is not None:
        raise SRSError("only an adapter has a rank: set adapter to true")
    return folder
