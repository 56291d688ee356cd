"""The semantic head: a linear map from the decoder's last hidden layer to features, such as LSeg's."""

from typing import NamedTuple

from torch import Tensor


class Head(NamedTuple):
    matrix: Tensor
    """[K, width + 1], with the bias last."""
    moments: Tensor
    """[width + 1, width + 1] a multiple of the mean over the training pixels of h h^T, for h the hidden layer and a 1.
    It gives the features' principal axes with no photo at hand."""
    text_model: str = ""
    """The text encoder that belongs to the features, as their maps name it. Empty if there is none."""
