"""Real scale from GPS tags. The models are stand-ins that have cameras and no points."""

import numpy as np
import pytest
from PIL import ExifTags, Image
from scipy.spatial.transform import Rotation

from benchmarks.poses import terrain
from nht_nerfstudio.data.layouts import read_capture
from nht_nerfstudio.media.exif import Location
from nht_nerfstudio.sfm.gps import in_metres, local_positions
from nht_nerfstudio.sfm.model import Model, PosedShot
from nht_nerfstudio.sfm.pairs import Reach, choose_pairs
from nht_nerfstudio.sfm.report import read_report
from nht_nerfstudio.sfm.shots import Shot
from nht_nerfstudio.sfm.sources import write_poses

# These are the metres in a degree of latitude and of longitude at 60°, from the tables of WGS 84.
NORTH, EAST = 111_412, 55_800
STREET = [(Rotation.from_euler("xz", (-90, 40), degrees=True), (-3.2 * step, 3.8 * step, 0)) for step in range(30)]
SURVEY = [
    (Rotation.from_euler("xz", (180, 180 * row), degrees=True), (20 * column, 30 * row, 80))
    for row in range(5)
    for column in range(6)
]


def tagged(positions, longitude=10.0, has_altitude=True):
    places = [(60 + y / NORTH, (longitude + x / EAST + 180) % 360 - 180, z) for x, y, z in positions]
    locations = [Location(north, east, 100 + up if has_altitude else None) for north, east, up in places]
    return [Shot("", 4, 3, "camera", location=location) for location in locations]


def as_a_mapper_leaves_it(walk):
    shots = {
        index: PosedShot("", None, np.roll(turn.inv().as_quat(), 1), -turn.inv().apply(centre), None, None)
        for index, (turn, centre) in enumerate(walk)
    }
    return Model(shots, np.zeros((1, 3)), None, None).moved(Rotation.from_rotvec((1, 2, -0.5)), 0.03, np.ones(3))


@pytest.mark.parametrize("walk", [STREET, SURVEY], ids=["a straight street", "a survey"])
@pytest.mark.parametrize(("longitude", "has_altitude"), [(10.0, True), (-179.9995, False)])
def test_the_capture_is_in_metres_level_and_faces_north(walk, longitude, has_altitude):
    true = np.array([centre for _, centre in walk], dtype=float)
    tags = true + np.random.default_rng(0).normal(0, (2, 2, 4), true.shape)
    tags[[3, 17]] += (400, -900, 0)
    model, found = in_metres(as_a_mapper_leaves_it(walk), tagged(tags, longitude, has_altitude))

    centres = np.array([shot.centre for shot in model.shots.values()])
    assert np.abs(centres.mean(axis=0)).max() < 1e-6
    assert np.std(centres) / np.std(true - true.mean(axis=0)) == pytest.approx(1, abs=2 * found.scale_error)
    degrees = np.degrees((model.shots[0].rotation.inv() * walk[0][0].inv()).magnitude())
    assert degrees < min(3, 2 * np.hypot(found.north_error, found.level_error))
    assert found.tags == 28
    assert found.scale_error < 0.03
    assert found.latitude == pytest.approx(60 + true[:, 1].mean() / NORTH, abs=2 / NORTH)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda true, random: true / 50 + random.normal(0, 2, true.shape),
        lambda true, random: random.permutation(true),
        lambda true, random: 0 * true,
    ],
    ids=["within the noise", "of other photos", "all alike"],
)
def test_tags_that_tell_nothing_give_no_scale(spoil, capsys):
    true = np.array([centre for _, centre in SURVEY], dtype=float)
    model = as_a_mapper_leaves_it(SURVEY)
    kept, found = in_metres(model, tagged(spoil(true, np.random.default_rng(0))))
    assert kept is model and found is None
    assert "no real scale" in capsys.readouterr().out


def test_the_next_line_of_a_survey_is_paired_by_its_tags():
    positions = local_positions(tagged(centre for _, centre in SURVEY))
    assert choose_pairs(np.eye(30), positions, [14], Reach((1,), 0, nearest=4)) == {
        (13, 14),
        (14, 15),
        (8, 14),
        (14, 20),
    }


def test_tagged_photos_give_a_capture_in_metres_that_does_not_tell_the_place(tmp_path, capsys):
    poses = np.array(terrain.ring(8, step=0.6))
    (tmp_path / "in").mkdir()
    for number, (pose, shot) in enumerate(zip(poses, tagged(20 * poses[:, :, 3]), strict=True)):
        exif = Image.Exif()
        latitude, longitude, altitude = shot.location
        degrees = {2: divmod(60 * latitude, 60), 4: divmod(60 * longitude, 60)}
        exif[ExifTags.IFD.GPSInfo] = {tag: (*map(float, parts), 0.0) for tag, parts in degrees.items()} | {6: altitude}
        Image.fromarray(terrain.picture(pose)).save(tmp_path / "in" / f"{number}.jpg", exif=exif, quality=95)
    write_poses(tmp_path / "in", tmp_path / "out")
    assert "The capture is in metres" in capsys.readouterr().out
    found = read_capture(tmp_path / "out").camera_to_worlds
    assert np.abs(found[:, :, 3] - 20 * (poses[:, :, 3] - (0, 0, 3))).max() < 0.5
    assert read_report(tmp_path / "out").georeference.longitude == pytest.approx(10, abs=1e-5)
