"""Correcting the devices and ranks that nerfstudio hands out."""

import os

import torch
from nerfstudio.configs.base_config import MachineConfig

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.plugin.processes import stock_process_count, under_torchrun
from nht_nerfstudio.render.devices import best_device


def device_for_tool(requested: torch.device | str) -> torch.device | str:
    """Falls back to the CPU if our kernels cannot run on the GPU. The trainer names a GPU by index, and keeps it.

    Upstream: utils/eval_utils.py, `eval_setup`, asks for plain "cuda" whenever torch sees a GPU.
    """
    if torch.device(requested) == torch.device("cuda"):
        return best_device()
    return requested


def true_local_rank(given: int) -> int:
    """Returns the rank of this process on its machine.

    Upstream: scripts/train.py, `launch`, knows nothing of torchrun, and gives rank 0 to each of its processes.
    """
    if under_torchrun():
        return int(os.environ.get("LOCAL_RANK", 0))
    return given


def check_machine(machine: MachineConfig) -> None:
    """Raises InputError for --machine flags that cannot work.

    Upstream: scripts/train.py, `launch` and `_distributed_worker`, assert these conditions, so that a mistake ends in
    a traceback. The worker demands CUDA even for a run on CPUs.
    """
    if min(machine.num_devices, machine.num_machines) < 1:
        raise InputError("--machine.num-devices and --machine.num-machines must be at least 1.")
    if stock_process_count(machine) == 1:
        return
    if machine.device_type != "cuda" or under_torchrun():
        raise InputError(
            "--machine.num-devices and --machine.num-machines are for GPUs, without torchrun. On CPUs, leave them out: "
            "one process uses all the cores. To join machines, run "
            "`torchrun --nproc-per-node 1 --nnodes N ... --no-python ns-train nht ...`."
        )
    gpus = torch.cuda.device_count()
    if machine.num_devices > gpus:
        raise InputError(f"--machine.num-devices is {machine.num_devices}, but torch sees {gpus}. Give at most that.")
    if machine.num_machines > 1 and machine.dist_url == "auto":
        raise InputError("--machine.num-machines needs --machine.dist-url, such as tcp://FIRST_MACHINE:29500.")
