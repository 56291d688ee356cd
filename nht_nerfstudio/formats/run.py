"""Finding a run's checkpoint from its config.yml, without running anything that the file names."""

import re
from pathlib import Path

import yaml

from nht_nerfstudio.errors import InputError, refuse_newer
from nht_nerfstudio.formats.checkpoint import find_checkpoint

VERSION = 1
_CONFIG_TAG = "tag:yaml.org,2002:python/object:nht_nerfstudio."
_MAX_BYTES = 1 << 20  # A config is a few kilobytes, and YAML is slow to parse.


def checkpoint_of_run(config: Path) -> Path:
    """The latest checkpoint beside config.yml, wherever the run has been moved to."""
    try:
        small = config.stat().st_size <= _MAX_BYTES
        root = yaml.compose(config.read_bytes(), yaml.SafeLoader) if small else None
    except OSError as error:
        raise InputError(f"{config} cannot be read: {error.strerror}. Give the config.yml of a run.") from None
    except (yaml.YAMLError, RecursionError):
        root = None
    if not isinstance(root, yaml.MappingNode) or not root.tag.startswith(_CONFIG_TAG):
        raise InputError(f"{config} is not the config of an nht run. Give the config.yml that `ns-train nht` wrote.")
    parts = ["nerfstudio_models"]
    for key, value in root.value:
        if key.value == "version" and re.fullmatch(r"[0-9]{1,9}", str(value.value)):
            refuse_newer(config, int(value.value), VERSION)
        if key.value == "relative_model_dir" and isinstance(value, yaml.SequenceNode):
            parts = [str(part.value) for part in value.value]
    return find_checkpoint(config.parent.joinpath(*parts))
