import pickle

import numpy as np
import pytest
import torch
from nerfstudio.configs.method_configs import all_methods
from nerfstudio.engine.optimizers import Optimizers


def test_what_a_stock_method_saves_of_its_optimisers_loads_again(tmp_path):
    config = all_methods["nerfacto"].optimizers
    optimizers = Optimizers(config, {name: [torch.nn.Parameter(torch.zeros(1))] for name in config})
    optimizers.optimizer_step_all()
    optimizers.scheduler_step_all(0)
    states = {name: scheduler.state_dict() for name, scheduler in optimizers.schedulers.items()}
    assert isinstance(states["fields"]["_last_lr"][0], np.floating)
    torch.save(states, tmp_path / "step.ckpt")
    assert torch.load(tmp_path / "step.ckpt") == states


def test_numpys_arrays_of_objects_are_still_refused(tmp_path):
    torch.save(np.array([{}]), tmp_path / "a.pt")
    with pytest.raises(pickle.UnpicklingError):
        torch.load(tmp_path / "a.pt", weights_only=True)
