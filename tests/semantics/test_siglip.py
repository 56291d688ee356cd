"""SigLIP with its real weights, which are downloaded, and names for the things in a scene."""

from functools import cache
from pathlib import Path

import pytest
import skimage.data
import torch
import transformers
from nerfstudio.utils.eval_utils import eval_setup

from nht_nerfstudio import InputError, export, load
from nht_nerfstudio.editor.session import Session
from nht_nerfstudio.formats.checkpoint import read_checkpoint
from nht_nerfstudio.formats.run import checkpoint_of_run
from nht_nerfstudio.primitives import KINDS, Primitives
from nht_nerfstudio.render.blend import SH_BASE
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.scene.viewpoints import Viewpoint, looking_at, pinhole
from nht_nerfstudio.semantics import siglip
from nht_nerfstudio.semantics.encoders import Choice
from nht_nerfstudio.semantics.lifting import with_added_head
from nht_nerfstudio.semantics.map_record import read_record
from nht_nerfstudio.semantics.text import embed_texts
from tests.runs import train
from tests.samples import first_picture, sample

SIDE = 96


@pytest.fixture(scope="module")
def folder():
    try:
        return siglip.siglip_folder(siglip.SIGLIP)
    except InputError as error:
        pytest.skip(f"needs downloaded weights: {error}")


def square(photo):
    planes = torch.tensor(photo).permute(2, 0, 1)[None] / 255
    return torch.nn.functional.interpolate(planes, (SIDE, SIDE), mode="area")[0].flatten(1).T


@cache
def gallery():
    """A photo of a cat and one of a cup of coffee, each as a panel of tiny splats, with a head from their pictures."""
    y, x = torch.cartesian_prod(*[torch.linspace(-0.5, 0.5, SIDE)] * 2).T
    means = torch.cat([torch.stack([x + middle, 0 * x, -y], dim=1) for middle in (-0.6, 0.6)])
    colours = torch.cat([square(skimage.data.chelsea()), square(skimage.data.coffee())])
    count = len(means)
    features = torch.nn.functional.pad((colours - 0.5) / SH_BASE, (0, 45))
    shape = torch.eye(4)[[0] * count], torch.full((count, 3), 0.6 / SIDE).log(), torch.full((count,), 2.0)
    up = torch.tensor([0.0, 0, 1])
    poses = [looking_at(torch.zeros(3), torch.tensor([side, -3.0, 0.1]), up) for side in (-0.4, 0.4)]
    cameras = tuple(Viewpoint(pinhole(448, 224, 560), pose) for pose in poses)
    scene = Scene(
        Primitives(KINDS["gaussian"], means, *shape, features),
        torch.empty(0),
        Appearance(feature_encoding="sh"),
        viewpoints=cameras,
    )
    return with_added_head(scene, Choice.of(siglip.SIGLIP, None, None).load(None), size=448, components=32)


def test_both_networks_are_those_of_transformers(folder):
    theirs = transformers.SiglipModel.from_pretrained(folder).eval().requires_grad_(False)
    image = torch.nn.functional.interpolate(torch.tensor(skimage.data.chelsea()).permute(2, 0, 1)[None] / 255, 224)
    expected = theirs.vision_model(2 * image - 1)
    tower = siglip.load_vision_tower(folder)
    tokens = tower(image)
    torch.testing.assert_close(tokens, expected.last_hidden_state, atol=2e-3, rtol=1e-3)
    torch.testing.assert_close(tower.head(tokens, torch.zeros(1, 1, 196))[0], expected.pooler_output, atol=1e-3, rtol=0)
    alone = tower.head(tokens, torch.eye(196)[None, 7:8].log())[0]
    torch.testing.assert_close(alone, theirs.vision_model.head(tokens[:, 7:8]), atol=1e-3, rtol=0)

    texts = ["A red chair!", "Zoë's  café", "word " * 100]
    # Their tokeniser reads a file of the hub's that ours has no need of, so the folder lacks it.
    tokeniser = transformers.SiglipTokenizer.from_pretrained(siglip.SIGLIP)
    ids = tokeniser(texts, padding="max_length", truncation=True)["input_ids"]
    expected = torch.nn.functional.normalize(theirs.text_model(torch.tensor(ids)).pooler_output)
    torch.testing.assert_close(embed_texts(siglip.SIGLIP, texts), expected, atol=1e-4, rtol=0)


@pytest.mark.usefixtures("folder")
def test_names_select_their_things_and_an_absent_one_nothing(nht, capsys):
    export(gallery(), "gallery.nht")
    for text, side in (("a cat", -1), ("a cup of coffee", 1)):
        nht(f"query gallery.nht '{text}' --match found.nht")
        found = load("found.nht")
        assert len(found) > 0.3 * SIDE**2
        assert (found.primitives.means[:, 0].sign() == side).float().mean() > 0.98
    nht("query gallery.nht 'a fire engine'")
    output = capsys.readouterr().out
    assert "Nothing in the scene looks like 'a fire engine'" in output and "\n0 of" in output


@pytest.mark.usefixtures("folder")
def test_the_editor_searches_also_after_a_cut(tmp_path):
    session = Session(gallery(), tmp_path / "a.nht", tmp_path)
    session.do({"do": "box", "mode": "new", "pose": torch.eye(4)[:3].flatten().tolist(), "halfSides": [2, 2, 0.4]})
    session.do({"do": "keep"})
    assert session.do({"do": "search", "mode": "new", "text": "a cat"})["selected"] > 2000
    session.do({"do": "keep"})
    assert (session.scene.primitives.means[:, 0] < 0).float().mean() > 0.98
    with pytest.raises(InputError, match="Nothing in the scene looks like 'a fire engine'"):
        session.do({"do": "search", "mode": "new", "text": "a fire engine"})
    with pytest.raises(InputError, match="nht features"):
        Session(sample("sh"), tmp_path / "a.nht", tmp_path).do({"do": "search", "mode": "new", "text": "a cat"})


@pytest.fixture(scope="module")
def stand_in(folder, tmp_path_factory):
    """A tiny SigLIP with random weights, and the real tokeniser."""
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    config = transformers.SiglipConfig(text_config=sizes, vision_config=sizes | {"image_size": 32, "patch_size": 8})
    place = tmp_path_factory.mktemp("model")
    transformers.SiglipModel(config).save_pretrained(place)
    (place / "tokenizer.json").write_bytes((folder / "tokenizer.json").read_bytes())
    return place


def test_a_run_gets_a_head_and_keeps_its_picture_and_can_be_resumed(stand_in, nht, capture, tmp_path, capsys):
    config = train(capture, tmp_path / "runs", steps=3)
    before = read_checkpoint(checkpoint_of_run(config), torch.device("cpu"))
    nht(f"features {config} --encoder {stand_in} --size 64 --components 8")
    after = read_checkpoint(checkpoint_of_run(config), torch.device("cpu"))
    assert after.scene.head.codes.shape == (len(before.scene), 8)
    assert torch.equal(first_picture(after.scene), first_picture(before.scene))
    assert all(torch.equal(tensor, after.state[name]) for name, tensor in before.state.items())
    assert after.scene.render_features(after.scene.start_cameras()[0]).shape[2] == 16

    with pytest.raises(SystemExit, match="Give that folder as --weights"):
        nht(f"query {config} floor")
    nht(f"query {config} floor --weights {stand_in}")
    pipeline = eval_setup(config)[1]
    assert "pca" in pipeline.model.get_outputs_for_camera(after.scene.start_cameras()[0])
    resumed = train(capture, tmp_path / "later", "--load-dir", checkpoint_of_run(config).parent, steps=5)
    assert load(resumed).head is None and "drops the head" in capsys.readouterr().out


def test_a_file_is_left_alone_and_gets_a_copy(stand_in, nht):
    before = Path("a.nht").read_bytes()
    nht(f"features a.nht --encoder {stand_in} --size 32")
    assert Path("a.nht").read_bytes() == before
    assert load("a-features.nht").head.text_model == siglip.IN_A_FOLDER


def test_a_capture_gets_maps_that_name_the_text_model(stand_in, nht, capture):
    nht(f"features {capture} --encoder {stand_in} --size 64 --components 8 --output-dir maps")
    assert read_record(Path("maps")).text_model == siglip.IN_A_FOLDER


def test_a_shared_files_text_model_is_never_a_path(stand_in, monkeypatch, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "siglip").symlink_to(stand_in)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(siglip, "from_hub", lambda name, _: Path("hub") / name)
    assert siglip.folder_of_text_model("mine/siglip", None) == Path("hub/mine/siglip")
    assert not any(map(siglip.is_on_hub, ["../siglip", "/a/siglip", "a/b/siglip"]))
