"""Opens a capture as `ns-train nht` does on a CPU, for the subjects that look at its photos."""

from pathlib import Path

from nht_nerfstudio.plugin.datamanager import NHTDataManager, NHTDataManagerConfig
from nht_nerfstudio.plugin.dataparser import NHTDataParserConfig

_MAX_IMAGE_SIZE = 800


def open_capture(data: Path) -> NHTDataManager:
    parser = NHTDataParserConfig(max_image_size=_MAX_IMAGE_SIZE)
    return NHTDataManagerConfig(data=data, dataparser=parser).setup(test_mode="test")
