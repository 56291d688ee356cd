from nht_nerfstudio.render import native

NAMES = native.simd_levels()
use = native.use_level


def device():
    return "cpu"


def placed(x):
    return x
