"""The methods that ns-train offers.

Every ns-* command imports this module, so whatever it imports must load quickly and must not fail.
"""

from nerfstudio.configs.base_config import MachineConfig
from nerfstudio.plugins.types import MethodSpecification

from nht_nerfstudio.plugin.config import NHTTrainerConfig
from nht_nerfstudio.plugin.model import NHTModelConfig
from nht_nerfstudio.plugin.pipeline import NHTPipelineConfig
from nht_nerfstudio.plugin.presets import preset_for
from nht_nerfstudio.plugin.workarounds.stock_checkpoints import allow_numpy_scalars
from nht_nerfstudio.render.devices import likely_device

allow_numpy_scalars()


def _method(name: str, description: str) -> MethodSpecification:
    """Offers the preset for the likely device as the flags' defaults. resolve.py has the last word on both."""
    device_type = likely_device().type
    preset = preset_for(name, device_type)
    config = NHTTrainerConfig(
        method_name=name,
        max_num_iterations=preset.steps,
        machine=MachineConfig(device_type=device_type),
        pipeline=NHTPipelineConfig(model=NHTModelConfig(**preset.settings)),
    )
    return MethodSpecification(config, description)


NHT = _method("nht", "Neural Harmonic Textures: at full scale where CUDA works, and as nht-lite elsewhere.")
NHT_PAPER = _method("nht-paper", "Neural Harmonic Textures with the paper's recipe: 1M primitives, 30,000 steps.")
NHT_BIG = _method("nht-big", "Neural Harmonic Textures at high quality: 64 features, 2M primitives.")
NHT_LITE = _method("nht-lite", "Neural Harmonic Textures in minutes on a CPU.")
NHT_2DGS = _method("nht-2dgs", "Neural Harmonic Textures on 2D Gaussian surfels, with true depth and normals.")
NHT_TRIANGLES = _method("nht-triangles", "Neural Harmonic Textures on triangles.")
NHT_LSEG = _method("nht-lseg", "Neural Harmonic Textures with a semantic head, trained on the maps of `nht features`.")
