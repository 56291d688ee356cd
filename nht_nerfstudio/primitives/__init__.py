"""The kinds of primitive, one to a file, and the tensors that hold a set of them."""

from nht_nerfstudio.primitives.gaussian import GAUSSIAN
from nht_nerfstudio.primitives.kind import Kind
from nht_nerfstudio.primitives.parameters import TENSOR_NAMES, Primitives
from nht_nerfstudio.primitives.table import KINDS, KindName

__all__ = ["GAUSSIAN", "KINDS", "TENSOR_NAMES", "Kind", "KindName", "Primitives"]
