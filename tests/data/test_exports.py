"""Other programs' exports, against each format's own equations and against nerfstudio's converters."""

import json
from pathlib import Path

import imagecodecs
import numpy as np
import OpenEXR
import pytest
import trimesh
from nerfstudio.process_data import polycam_utils, realitycapture_utils, record3d_utils
from PIL import Image
from scipy.spatial.transform import Rotation

from nht_nerfstudio.data.capture import Intrinsics
from nht_nerfstudio.data.exported import check_dropped_term
from nht_nerfstudio.data.layouts import NoPosesError, read_capture
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.plugin.dataset import NHTDataset
from tests.data.export_writers import (
    metashape_camera,
    words,
    write_metashape,
    write_polycam,
    write_realityscan_sidecars,
    write_realityscan_table,
    write_record3d,
)
from tests.data.writers import cloud, moved, ring_poses, write_photo, write_ply
from tests.plugin.test_dataparser import POINT, assert_ray_hits, parse

TURN = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
POSES = moved(ring_poses(4), TURN, 0)
PINHOLE = Intrinsics("PERSPECTIVE", 32, 24, 30, 31, 16.5, 11.5)
NAMES = {f"{index:03}": Path(f"images/{index:03}.jpg") for index in range(4)}
TABLE_ROWS = [[index, 2 * index, 3, 70 * index - 100, 50 + index, 9 - 5 * index, 27, 0, 0] for index in range(4)]
TABLE_ROWS = [[*row, 0.1, -0.05, 0, 0, 0, 0] for row in TABLE_ROWS]


def converted_poses(folder):
    frames = json.loads((folder / "transforms.json").read_text())["frames"]
    return np.array([frame["transform_matrix"] for frame in frames])[:, :3]


def brown(x, y, radial, first, second):
    """Distorts as Agisoft's and RealityScan's descriptions do, whose first tangential term lies along x."""
    r2 = x * x + y * y
    factor = 1 + sum(k * r2 ** (power + 1) for power, k in enumerate(radial))
    return (
        x * factor + first * (r2 + 2 * x * x) + 2 * second * x * y,
        y * factor + second * (r2 + 2 * y * y) + 2 * first * x * y,
    )


def assert_refused(path, message):
    """A broken export must not pass for photos without poses."""
    with pytest.raises(InputError, match=message) as raised:
        read_capture(path)
    assert not isinstance(raised.value, NoPosesError)


@pytest.mark.parametrize("kind", ["frame", "fisheye"])
def test_metashape_rays_follow_its_manual(tmp_path, kind):
    radial = {"k1": 0.1, "k2": -0.05, "k3": 0.04, "k4": 0.2}
    write_metashape(tmp_path, POSES, kind=kind, terms=dict(f=30, cx=1, cy=-2, b1=0.5, p1=0.01, p2=-0.03, **radial))
    plane = POINT[:2] / POINT[2]
    if kind == "fisheye":
        plane *= np.arctan(np.hypot(*plane)) / np.hypot(*plane)
    x, y = brown(*plane, radial.values(), 0.01, -0.03)
    assert_ray_hits(parse(tmp_path, "val"), (16 + 1 + x * 30 + x * 0.5, 12 - 2 + y * 30), POSES[0])


def test_metashape_poses_are_nerfstudios(tmp_path):
    from nerfstudio.process_data import metashape_utils  # This loads Open3D.

    file = write_metashape(tmp_path, POSES, file="My scan.XML")
    poses = read_capture(tmp_path).camera_to_worlds
    np.testing.assert_allclose(read_capture(file).camera_to_worlds, poses)
    metashape_utils.metashape_to_json(NAMES, file, tmp_path)
    np.testing.assert_allclose(converted_poses(tmp_path), poses[:, [2, 0, 1]], atol=1e-12)


@pytest.mark.parametrize("owner", ["{}", '<components><component id="0">{}</component></components>'])
def test_metashape_cameras_are_placed_as_its_exported_points_are(tmp_path, owner):
    transform = f"<transform><rotation>{words(TURN)}</rotation><translation>4e6 0 1</translation><scale>2</scale>"
    cameras = "".join(metashape_camera(name, pose, 'component_id="0"') for name, pose in zip(NAMES, POSES, strict=True))
    write_metashape(tmp_path, POSES, cameras=cameras, extra=owner.format(transform + "</transform>"))
    points, colors = cloud()
    write_ply(tmp_path / "tie points.ply", 2 * points @ TURN.T + (4e6, 0, 1), colors)
    capture = read_capture(tmp_path)
    np.testing.assert_allclose(capture.camera_to_worlds, moved(POSES, TURN, (4e6, 0, 1), 2), atol=1e-8)
    np.testing.assert_array_equal(capture.colors, colors)


def test_metashape_groups_components_and_unaligned_cameras(tmp_path):
    cameras = [
        metashape_camera("000", POSES[0], 'component_id="0"'),
        '<group label="day">',
        metashape_camera("001.jpg", POSES[1], 'component_id="1"'),
        metashape_camera("C:\\scan\\002.JPG", POSES[2], 'component_id="1"'),
        "</group>",
        metashape_camera("003", POSES[3], 'component_id="1" enabled="false"'),
        '<camera sensor_id="0" label="004"/>',
    ]
    capture = read_capture(write_metashape(tmp_path, POSES, cameras="".join(cameras)))
    assert [photo.path.name for photo in capture.photos] == ["001.jpg", "002.jpg"]
    assert "2 separate alignments" in capture.notes[0]
    assert capture.notes[1].startswith("2 cameras")


def test_metashape_labels_that_repeat_are_told_apart_by_their_groups(tmp_path):
    groups = ""
    for name, pose in zip(("left", "right"), POSES, strict=False):
        write_photo(tmp_path / "photos" / name / "a.1.jpg")
        groups += f'<group label="{name}">{metashape_camera("a.1", pose)}</group>'
    capture = read_capture(write_metashape(tmp_path, [], cameras=groups))
    assert [photo.path.parent.name for photo in capture.photos] == ["left", "right"]
    np.testing.assert_allclose(capture.camera_to_worlds, POSES[:2], atol=1e-12)


def test_a_skew_is_judged_at_the_size_that_is_trained(tmp_path):
    lens = read_capture(write_metashape(tmp_path, POSES, terms={"f": 30, "b2": 0.1})).photos[0].intrinsics
    check_dropped_term(lens.resized(792, 594))
    with pytest.raises(InputError, match=r"no skew b2, which moves pixels by up to 2\.0.*--max-image-size (799|800)"):
        check_dropped_term(lens.resized(1600, 1200))


def test_metashape_other_calibrations(tmp_path):
    def read(**options):
        return read_capture(write_metashape(tmp_path, POSES, **options))

    assert read(terms={"fx": 30, "fy": 31, "cx": 16.5, "cy": 11.5}).photos[0].intrinsics == PINHOLE
    assert read(kind="spherical").photos[0].intrinsics == Intrinsics("EQUIRECTANGULAR", 32, 24, 16, 24, 16, 12)
    assert "leaving out skew b2" in read(terms={"f": 30, "b2": 0.01}).notes[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</document>", "", "not whole XML"),
        ("transform>", "reference>", "no aligned cameras"),
        ("<f>30</f>", "<f>30</f><b2>3</b2>", "no skew b2"),
        ("<f>30</f>", "<f>30,5</f>", "f is '30,5'"),
        ("<f>30</f>", "", "no calibration"),
        ('"frame"', '"cylindrical"', "unsupported camera cylindrical"),
        ('sensor_id="0"', 'sensor_id="7"', "uses sensor 7"),
        (" 1.0</transform>", "</transform>", "should be 16 numbers"),
    ],
)
def test_metashape_mistakes(tmp_path, old, new, message):
    file = write_metashape(tmp_path, POSES)
    file.write_text(file.read_text().replace(old, new))
    assert_refused(tmp_path, message)


def test_realityscan_table_is_read_as_nerfstudio_reads_it(tmp_path):
    file = write_realityscan_table(tmp_path, [[*row[:7], 0.01, -0.02, *row[9:]] for row in TABLE_ROWS])
    capture = read_capture(tmp_path)
    realitycapture_utils.realitycapture_to_json(NAMES, file, None, tmp_path)
    np.testing.assert_allclose(capture.camera_to_worlds, converted_poses(tmp_path), atol=1e-12)
    assert capture.photos[0].intrinsics == read_capture(tmp_path).photos[0].intrinsics


@pytest.mark.parametrize("form", ["table", "sidecars"])
def test_realityscan_rays_follow_its_description(tmp_path, form):
    """The camera stands level and looks east."""
    pose = np.array([[0, 0, -1, 5], [-1, 0, 0, 6], [0, 1, 0, 7.0]])
    terms = (0.1, -0.05, 0.04, 0.2, 0.01, -0.03)
    if form == "table":
        header = "#name,x,y,alt,yaw,pitch,roll,f_35mm,px_norm,py_norm,k1,k2,k3,k4,t1,t2"
        write_realityscan_table(tmp_path, [[5, 6, 7, 90, 90, 0, 27, 0.03125, -0.0625, *terms]], header)
    else:
        write_realityscan_sidecars(tmp_path, [pose], words(terms))
    x, y = brown(*POINT[:2] / POINT[2], terms[:4], *terms[4:])
    pixel = 32 * (27 / 36 * np.array([x, y]) + (0.03125, -0.0625)) + (16, 12)
    assert_ray_hits(parse(tmp_path, "val"), pixel, pose)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace(",", ";").replace(".", ",").replace(",jpg", ".jpg").encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("#cameras 4\n\n" + text.replace(",", ", ") + ",,,\n").encode(),
    ],
)
def test_realityscan_table_as_a_spreadsheet_saves_it(tmp_path, save):
    file = write_realityscan_table(tmp_path, TABLE_ROWS)
    expected = read_capture(file)
    file.write_bytes(save(file.read_text()))
    capture = read_capture(tmp_path)
    np.testing.assert_array_equal(capture.camera_to_worlds, expected.camera_to_worlds)
    assert capture.photos[3].intrinsics == expected.photos[3].intrinsics


def test_realityscan_table_in_longitude_and_latitude(tmp_path):
    """At 60 degrees north, a degree is 55.800 km to the east and 111.412 km to the north."""
    rows = [[10 + 1e-4 * index, 60 + 1e-4 * index, 80 + index, *row[3:]] for index, row in enumerate(TABLE_ROWS)]
    capture = read_capture(write_realityscan_table(tmp_path, rows))
    np.testing.assert_allclose(np.diff(capture.camera_to_worlds[:2, :, 3], axis=0), [[5.58, 11.141, 1]], atol=1e-3)
    assert "longitude and latitude" in capture.notes[0]


def test_realityscan_mistakes(tmp_path):
    write_realityscan_sidecars(tmp_path, POSES, "-0.1 0 0 0 0 0", model="division")
    assert_refused(tmp_path, "unsupported camera division.*Brown3")
    write_realityscan_table(tmp_path, [TABLE_ROWS[0][:5]])
    assert_refused(tmp_path, "line 2 has 6 values for 16 columns")
    write_realityscan_table(tmp_path, [["?", *TABLE_ROWS[0][1:]]])
    assert_refused(tmp_path, r"line 2: x is '\?'")
    write_realityscan_table(tmp_path, [])
    assert_refused(tmp_path, "has no cameras")


def test_other_programs_files_beside_photos_are_no_poses(tmp_path):
    write_photo(tmp_path / "a.jpg")
    (tmp_path / "a.xmp").write_text('<x:xmpmeta xmlns:x="adobe:ns:meta/"/>')
    (tmp_path / "notes.xml").write_text("<document/>")
    (tmp_path / "flight.csv").write_text("name,x,y,alt,yaw,pitch,roll\na.jpg,1,2,3,4,5,6\n")
    (tmp_path / "metadata.json").write_text('{"title": "A walk", "K": 5600}')
    (tmp_path / "images.txt").write_text("a.jpg\n")
    with pytest.raises(NoPosesError):
        read_capture(tmp_path)


def test_polycam_is_read_as_nerfstudio_reads_it(tmp_path):
    write_polycam(tmp_path, moved(POSES, np.eye(3), 1), prefix="")
    assert "ARKit's own poses" in read_capture(tmp_path).notes[0]
    write_polycam(tmp_path, POSES, frames={2: {"blur_score": 3}})
    capture = read_capture(tmp_path)
    assert capture.notes == ("1 photos have a blur_score below 25, and are left out as blurred.",)
    assert capture.photos[0].intrinsics == PINHOLE
    assert len(read_capture(tmp_path / "keyframes").photos) == 3
    photos = sorted(tmp_path.glob("keyframes/corrected_images/*"))
    polycam_utils.polycam_to_json(photos, [], None, tmp_path / "keyframes/corrected_cameras", tmp_path, 25)
    np.testing.assert_allclose(converted_poses(tmp_path), capture.camera_to_worlds[:, [2, 0, 1]], atol=1e-12)


@pytest.mark.parametrize("size", [(32, 24), (16, 12)])
def test_polycam_cameras_without_a_size(tmp_path, size):
    write_polycam(tmp_path, POSES, size=size, width=None, height=None)
    assert read_capture(tmp_path).photos[0].intrinsics == PINHOLE
    write_polycam(tmp_path, POSES, fx=None)
    assert_refused(tmp_path, r'1000\.json has no "fx"')


def test_polycams_black_rim_is_masked(tmp_path):
    write_polycam(tmp_path, POSES, size=(256, 192))
    mask = NHTDataset(parse(tmp_path)).files.mask(0)
    assert mask[3:-3, 3:-3].all()
    assert mask.sum() == 250 * 186


def assert_points_at_depth(capture, depth):
    """Only the first frame has a depth map, of 8x6 pixels, whose left half is unknown."""
    in_camera = (capture.points - POSES[0, :, 3]) @ POSES[0, :, :3]
    np.testing.assert_allclose(in_camera[:, 2], -depth)
    pixels = in_camera[:, :2] / depth * (30, -31) + (16.5, 11.5)
    np.testing.assert_allclose(pixels, [(u, v) for v in range(2, 24, 4) for u in range(18, 32, 4)])
    assert np.abs(capture.colors.astype(int) - (200, 100, 50)).max() < 3


IS_KNOWN = np.indices((6, 8))[1] >= 4


def test_polycam_depth_gives_seed_points(tmp_path):
    write_polycam(tmp_path, POSES)
    for folder, pixels in (("depth", np.full((6, 8), 3500, np.uint16)), ("confidence", IS_KNOWN * np.uint8(127))):
        (tmp_path / "keyframes" / folder).mkdir()
        Image.fromarray(pixels).save(tmp_path / "keyframes" / folder / "1000.png")
    assert_points_at_depth(read_capture(tmp_path), 3.5)
    (tmp_path / "keyframes/depth/1000.png").write_bytes(b"damaged")
    assert "give no seed points" in read_capture(tmp_path).notes[0]


def test_polycams_mesh_gives_seed_points_in_the_cameras_coordinates(tmp_path):
    write_polycam(tmp_path, POSES)
    alignment = np.vstack([np.column_stack([TURN, (1, 2, 3)]), (0, 0, 0, 1)])
    (tmp_path / "mesh_info.json").write_text(json.dumps({"alignmentTransform": alignment.T.ravel().tolist()}))
    points = cloud(3)[0]
    texture = trimesh.visual.TextureVisuals(uv=np.full((3, 2), 0.5), image=Image.new("RGB", (2, 2), (10, 20, 30)))
    trimesh.Trimesh(points @ TURN.T + (1, 2, 3), [[0, 1, 2]], visual=texture).export(tmp_path / "raw.glb")
    capture = read_capture(tmp_path)
    np.testing.assert_allclose(capture.points, points, atol=1e-6)
    assert capture.colors.tolist() == [[10, 20, 30]] * 3
    for damaged in (b"", (tmp_path / "raw.glb").read_bytes()[:-30]):
        (tmp_path / "raw.glb").write_bytes(damaged)
        assert "gives no seed points" in read_capture(tmp_path).notes[0]


def test_exports_that_left_an_empty_file(tmp_path):
    write_realityscan_sidecars(tmp_path, POSES)
    (tmp_path / "images/001.xmp").write_text("")
    assert read_capture(tmp_path).notes[0].startswith("1 XMP files have no pose")
    write_record3d(tmp_path, POSES).write_text("")
    assert_refused(tmp_path, r"metadata\.json, line 1: not valid JSON")
    write_metashape(tmp_path, POSES).write_text("")
    assert_refused(tmp_path, r"cameras\.xml is not whole XML")


def test_record3d_is_read_as_nerfstudio_reads_it(tmp_path):
    file = write_record3d(tmp_path, POSES)
    capture = read_capture(file)
    assert capture.photos[0].intrinsics == PINHOLE
    record3d_utils.record3d_to_json([photo.path for photo in capture.photos], file, tmp_path, np.arange(4))
    np.testing.assert_allclose(capture.camera_to_worlds, converted_poses(tmp_path), atol=1e-6)


def test_record3d_frames_keep_their_own_poses_and_intrinsics(tmp_path):
    poses = ring_poses(12)
    pinholes = [[30 + frame, 31, 16, 12] for frame in range(12)]
    write_record3d(tmp_path, poses, file="metadata", folder="rgbd", perFrameIntrinsicCoeffs=pinholes)
    (tmp_path / "rgbd/3.jpg").rename(tmp_path / "rgbd/4(1).jpg")
    capture = read_capture(tmp_path)
    frames = [int(photo.path.stem) for photo in capture.photos]
    assert sorted(frames) == [0, 1, 2, *range(4, 12)]
    assert [photo.intrinsics.fx - 30 for photo in capture.photos] == frames
    np.testing.assert_allclose(capture.camera_to_worlds, poses[frames], atol=1e-12)


def test_record3d_depth_gives_seed_points(tmp_path):
    write_record3d(tmp_path, POSES)
    (tmp_path / "depth").mkdir()
    depth = np.where(IS_KNOWN, 3.5, np.nan).astype(np.float16)
    OpenEXR.File({}, {"R": depth, "G": np.zeros_like(depth)}).write(str(tmp_path / "depth/0.exr"))
    assert_points_at_depth(read_capture(tmp_path), 3.5)

    packed = tmp_path / "packed"
    write_record3d(packed, POSES, file="metadata", folder="rgbd", dw=8, dh=6)
    (packed / "rgbd/0.depth").write_bytes(imagecodecs.lzfse_encode(np.full((6, 8), 3.75, "<f4").tobytes()))
    (packed / "rgbd/0.conf").write_bytes(imagecodecs.lzfse_encode((2 * IS_KNOWN).astype("u1").tobytes()))
    assert_points_at_depth(read_capture(packed), 3.75)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"poses": []}, "no camera motion"),
        ({"poses": [[0, 0, 0, 1, 0, 0, 0]] * 4}, "no camera motion"),
        ({"poses": [[1, 2, 3]]}, "rows of 7 numbers"),
        ({"poses": [[0, 0, 0, 0, 1, 2, 3]]}, "unit length"),
        ({"K": None}, '"K" is missing'),
        ({"perFrameIntrinsicCoeffs": [[30, 30, 16, 12]]}, "intrinsics for 1 frames"),
    ],
)
def test_record3d_mistakes(tmp_path, fields, message):
    file = write_record3d(tmp_path, POSES)
    file.write_text(json.dumps(json.loads(file.read_text()) | fields))
    assert_refused(tmp_path, message)
