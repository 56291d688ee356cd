"""The methods that ns-train offers. run/presets.py has their recipes.

Every ns-* command imports this module, so whatever it imports must load quickly and must not fail.
"""

from nerfstudio.configs.base_config import MachineConfig
from nerfstudio.plugins.types import MethodSpecification

from nht_nerfstudio.plugin.config import NHTTrainerConfig
from nht_nerfstudio.plugin.workarounds.stock_checkpoints import allow_numpy_scalars
from nht_nerfstudio.render.devices import likely_device

allow_numpy_scalars()


def _method(name: str, description: str) -> MethodSpecification:
    config = NHTTrainerConfig(method_name=name, preset=name, machine=MachineConfig(device_type=likely_device().type))
    return MethodSpecification(config, description)


NHT = _method("nht", "Neural Harmonic Textures: at full scale where CUDA works, and as nht-lite elsewhere.")
NHT_PAPER = _method("nht-paper", "Neural Harmonic Textures with the paper's recipe: 1M primitives, 30,000 steps.")
NHT_BIG = _method("nht-big", "Neural Harmonic Textures at high quality: 64 features, 2M primitives.")
NHT_LITE = _method("nht-lite", "Neural Harmonic Textures in minutes on a CPU.")
NHT_2DGS = _method("nht-2dgs", "Neural Harmonic Textures on 2D Gaussian surfels, with true depth and normals.")
NHT_TRIANGLES = _method("nht-triangles", "Neural Harmonic Textures on triangles.")
NHT_LSEG = _method("nht-lseg", "Neural Harmonic Textures with a semantic head, trained on the maps of `nht features`.")
