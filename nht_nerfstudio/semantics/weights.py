"""A file of network weights, loaded strictly by key. Only the tensors that are asked for are read."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, NoReturn, TypeVar

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor, nn

from nht_nerfstudio.data.files import reading
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.formats.tensor_files import FileFault, StoredTensor, torch_contents

Network = TypeVar("Network", bound=nn.Module)


class Entry(NamedTuple):
    """A tensor that has not been read yet."""

    shape: tuple[int, ...]
    read: Callable[[], Tensor]


@dataclass(frozen=True)
class Weights:
    path: Path
    meant_for: str
    """Messages call the network by this name."""
    remedy: str
    entries: dict[str, Entry]

    def has(self, prefix: str) -> bool:
        return any(key.startswith(prefix) for key in self.entries)

    def within(self, prefix: str) -> "Weights":
        """Returns the tensors under a prefix, without it. If none has the prefix, it returns them all."""
        inside = {key.removeprefix(prefix): entry for key, entry in self.entries.items() if key.startswith(prefix)}
        return replace(self, entries=inside or self.entries)

    def without(self, *prefixes: str) -> "Weights":
        kept = {key: entry for key, entry in self.entries.items() if not key.startswith(prefixes)}
        return replace(self, entries=kept)

    def size(self, key: str, axis: int) -> int:
        shape = self.entries[key].shape if key in self.entries else ()
        if len(shape) <= axis or 0 in shape:
            self.refuse(f"it lacks a usable {key}")
        return shape[axis]

    def check(self, network: nn.Module) -> None:
        """Raises unless the names and shapes are exactly the network's."""
        wanted = {key: tuple(tensor.shape) for key, tensor in network.state_dict().items()}
        if missing := [key for key in wanted if key not in self.entries]:
            self.refuse(f"it lacks {_first_and_count(missing)}")
        if extra := [key for key in self.entries if key not in wanted]:
            self.refuse(f"it should not have {_first_and_count(extra)}")
        for key, entry in self.entries.items():
            if entry.shape != wanted[key]:
                self.refuse(f"its {key} is {list(entry.shape)}, not {list(wanted[key])}")

    def fill(self, network: Network) -> Network:
        """Gives a network on the meta device its tensors, on the CPU, and readies it for inference."""
        self.check(network)
        tensors = {key: self.entries[key].read().to(like.dtype) for key, like in network.state_dict().items()}
        if not_finite := [key for key, tensor in tensors.items() if not tensor.sum().isfinite()]:
            self.refuse(f"it has NaN or infinite values in {_first_and_count(not_finite)}")
        network.load_state_dict(tensors, assign=True)
        return network.eval().requires_grad_(False)

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{self.path} does not hold the weights of {self.meant_for}: {cause}. {self.remedy}") from None


def read_weights(path: Path, meant_for: str, remedy: str) -> Weights:
    """Opens a state dict from safetensors or torch.save, or a training checkpoint that has one under "state_dict"."""
    weights = Weights(path.expanduser(), meant_for, remedy, {})
    with reading(weights.path):
        if not weights.path.is_file():
            weights.refuse("it is a folder" if weights.path.is_dir() else "there is no such file")
        with weights.path.open("rb") as file:
            # A safetensors file starts with a length of 8 bytes, and then JSON.
            is_safetensors = file.read(9)[8:] == b"{"
    read_entries = _safetensors_entries if is_safetensors else _torch_entries
    try:
        return replace(weights, entries=read_entries(weights.path))
    except FileFault as fault:
        weights.refuse(str(fault))


def digest(network: nn.Module) -> str:
    """Tells weights apart, whatever file they came from."""
    hashed = hashlib.sha256()
    for _, tensor in sorted(network.state_dict().items()):
        hashed.update(tensor.cpu().flatten().contiguous().view(torch.uint8).numpy().data)
    return hashed.hexdigest()[:16]


def _safetensors_entries(path: Path) -> dict[str, Entry]:
    try:
        file = safe_open(path, "pt")
    except SafetensorError:
        raise FileFault("it is cut short or damaged") from None
    keys = file.keys()
    return {key: Entry(tuple(file.get_slice(key).get_shape()), partial(file.get_tensor, key)) for key in keys}


def _torch_entries(path: Path) -> dict[str, Entry]:
    contents = torch_contents(path)
    tensors = contents.get("state_dict", contents) if isinstance(contents, dict) else None
    if not isinstance(tensors, dict):
        raise FileFault("it has no state dict")
    return {
        str(key): Entry(value.shape, value.read) for key, value in tensors.items() if isinstance(value, StoredTensor)
    }


def _first_and_count(keys: list[str]) -> str:
    first, *others = keys
    return f"{first} and {len(others)} more" if others else first
