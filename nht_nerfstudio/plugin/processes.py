"""Distributed runs. Their processes are started either by nerfstudio, for its --machine flags, or by torchrun."""

import os

import torch
from nerfstudio.configs.base_config import MachineConfig
from torch import distributed

from nht_nerfstudio.console import say
from nht_nerfstudio.training import ranks


def under_torchrun() -> bool:
    """Returns whether this is one of several processes that torchrun started."""
    return "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1


def stock_process_count(machine: MachineConfig) -> int:
    """Returns how many processes nerfstudio starts, on all machines together."""
    return machine.num_devices * machine.num_machines


def is_distributed(machine: MachineConfig) -> bool:
    return under_torchrun() or stock_process_count(machine) > 1


def writes_files(machine: MachineConfig) -> bool:
    """Returns whether this process is the first rank, or is the one that will start the first rank."""
    if under_torchrun() and os.environ["RANK"] != "0":
        return False
    return ranks.rank() == 0 and machine.machine_rank == 0


def join(machine: MachineConfig, local_rank: int) -> None:
    """Selects this rank's GPU, and joins torchrun's process group if there is one."""
    if machine.device_type == "cuda":
        torch.cuda.set_device(local_rank)
    if under_torchrun() and not distributed.is_initialized():
        distributed.init_process_group(
            backend="nccl" if machine.device_type == "cuda" else "gloo",
            init_method="env://" if machine.dist_url == "auto" else machine.dist_url,
            rank=int(os.environ["RANK"]),
            world_size=int(os.environ["WORLD_SIZE"]),
        )
        if machine.device_type == "cpu" and os.environ.get("LOCAL_WORLD_SIZE") == os.environ["WORLD_SIZE"]:
            say("Several processes cannot take the native step, so one process with all the cores may be faster.")


def leave() -> None:
    """Leaves torchrun's process group. nerfstudio closes the groups that it opens."""
    if under_torchrun() and distributed.is_initialized():
        distributed.destroy_process_group()
