"""A stand-in for a card's memory. It counts the bytes of the tensors that torch makes, and may have a limit."""

import weakref

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class StandInCard(TorchDispatchMode):
    def __init__(self, limit=float("inf")):
        super().__init__()
        self.limit = limit
        self.used = 0
        self.peak = 0
        self._storages = weakref.WeakSet()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        given = {id(leaf.untyped_storage()) for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)}
        for leaf in tree_leaves(result):
            if isinstance(leaf, torch.Tensor) and id(leaf.untyped_storage()) not in given:
                self._take(leaf.untyped_storage())
        return result

    def _take(self, storage):
        if storage in self._storages:
            return
        if self.used + storage.nbytes() > self.limit:
            raise torch.cuda.OutOfMemoryError("CUDA out of memory.")
        self._storages.add(storage)
        self.used += storage.nbytes()
        self.peak = max(self.peak, self.used)
        weakref.finalize(storage, self._give_back, storage.nbytes())

    def _give_back(self, nbytes):
        self.used -= nbytes
