"""DINOv2 as an encoder. The pretrained model is tested in test_clicks.py, and these are random stand-ins."""

import json

import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.semantics.dino import load_dino
from nht_nerfstudio.semantics.upsampling import upsampled


def save_stand_in(folder, model_class, **options):
    sizes = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "patch_size": 14, "image_size": 56}
    model = model_class(model_class.config_class(**sizes, **options)).eval().requires_grad_(False)
    generator = torch.Generator().manual_seed(0)
    for parameter in model.parameters():  # Many start at 0 or 1, where one that was left out would not show.
        parameter.normal_(std=0.3, generator=generator)
    model.save_pretrained(folder)
    return model.base_model


@pytest.fixture
def folder(tmp_path):
    save_stand_in(tmp_path, transformers.Dinov2Model)
    return tmp_path


@pytest.mark.parametrize("kind", ["Dinov2Model", "Dinov2WithRegistersModel", "Dinov2ForImageClassification"])
@pytest.mark.parametrize("is_gated", [False, True])
def test_a_folder_gives_the_patches_of_transformers_own_network(tmp_path, kind, is_gated):
    theirs = save_stand_in(tmp_path, getattr(transformers, kind), use_swiglu_ffn=is_gated)
    image = torch.rand(1, 3, 28, 70, generator=torch.Generator().manual_seed(0))
    mean = torch.tensor(transformers.image_utils.IMAGENET_DEFAULT_MEAN).view(3, 1, 1)
    std = torch.tensor(transformers.image_utils.IMAGENET_DEFAULT_STD).view(3, 1, 1)
    patches = theirs((image - mean) / std).last_hidden_state[:, -10:]
    torch.testing.assert_close(load_dino(str(tmp_path))(image).flatten(2).mT, patches)


def test_a_model_that_is_incomplete_or_of_another_kind_is_refused(folder):
    weights = folder / "model.safetensors"
    save_file({key: value.clone() for key, value in load_file(weights).items() if key != "layernorm.bias"}, weights)
    with pytest.raises(InputError, match=r"lacks layernorm\.bias"):
        load_dino(str(folder))
    weights.write_text("<html>")
    with pytest.raises(InputError, match="does not hold the weights of DINOv2"):
        load_dino(str(folder))
    (folder / "config.json").write_text(json.dumps({"model_type": "bert"}))
    with pytest.raises(InputError, match="its type is bert"):
        load_dino(str(folder))
    weights.unlink()
    with pytest.raises(InputError, match="lacks one of a model's files"):
        load_dino(str(folder))


@pytest.mark.parametrize("turned", [False, True])
def test_upsampling_moves_an_edge_onto_the_photos(turned):
    photo = (torch.arange(32) >= 14).float()[None, :, None].expand(16, 32, 3)  # The edge halves the fourth cell.
    features = torch.tensor([0, 0, 0, 0.5, 1, 1, 1, 1])[None, :, None].expand(4, 8, 2)
    expected = photo[::2, ::2, :2]
    if turned:
        photo, features, expected = (image.transpose(0, 1) for image in (photo, features, expected))
    torch.testing.assert_close(upsampled(features, photo, 2), expected, atol=0.01, rtol=0)
