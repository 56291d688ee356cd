"""The semantic head: a linear map from the decoder's last hidden layer to features, such as LSeg's.

A head that is added after training leaves the decoder alone. Each primitive then has a code, and the codes, blended
as flat colours are, take the hidden layer's place.
"""

from typing import NamedTuple

from torch import Tensor


class Head(NamedTuple):
    """The weights of a scene's semantic head, and what is needed to show and query its features."""

    matrix: Tensor
    """[K, width + 1] the weights, with the bias in the last column."""
    moments: Tensor
    """[width + 1, width + 1] a multiple of the mean of h h^T over the training pixels, where h is the hidden layer
    followed by a 1. It gives the features' principal axes with no photo at hand."""
    text_model: str = ""
    """The text encoder that belongs to the features, as their maps name it. It is empty if there is none."""
    codes: Tensor | None = None
    """int8 [N, width] for a head that was added after training."""

    def of_rows(self, rows: Tensor) -> "Head":
        """Returns the head of the primitives that a mask or a list of indices selects."""
        return self if self.codes is None else self._replace(codes=self.codes[rows])
