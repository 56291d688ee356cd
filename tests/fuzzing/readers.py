"""The readers to fuzz. Each function writes a sound input, and returns its files and the call that reads them."""

import json
import shutil
import socket
import struct
import tempfile
import zipfile
import zlib
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import imagecodecs
import numpy as np
import OpenEXR
import torch
import trimesh
from PIL import ExifTags, Image, PngImagePlugin
from safetensors.torch import save_file
from tokenizers import Tokenizer
from tokenizers.models import WordLevel

from benchmarks.poses import terrain
from nht_nerfstudio import load
from nht_nerfstudio.data.archives import contents_digest, unpack
from nht_nerfstudio.data.layouts import read_capture
from nht_nerfstudio.formats import loading
from nht_nerfstudio.image.api import read_nhti
from nht_nerfstudio.image.picture_files import read_picture, write_picture
from nht_nerfstudio.run.run import start_run
from nht_nerfstudio.run.settings import Request
from nht_nerfstudio.semantics import dino_network, siglip, siglip_network
from nht_nerfstudio.semantics.dino import load_dino
from nht_nerfstudio.semantics.maps import find_maps
from nht_nerfstudio.sfm.footage import find_footage, first_fingerprint
from nht_nerfstudio.sfm.keyframes import add_keyframes
from nht_nerfstudio.sfm.photos import add_photos
from nht_nerfstudio.sfm.report import read_report
from nht_nerfstudio.sfm.shots import ShotList
from nht_nerfstudio.web.visit import visit_description
from tests.data import export_writers, writers
from tests.editor.serving import answer_to, served
from tests.media.writers import display_p3, exif_block, ffmpeg, write_dng
from tests.samples import FOLDER

POSES = writers.ring_poses(4)
READERS = {}


def reader(function):
    READERS[function.__name__] = function
    return function


def capture_in(root, *patterns):
    def read():
        capture = read_capture(root)
        assert np.isfinite(capture.camera_to_worlds).all()
        assert capture.points is None or np.isfinite(capture.points).all()

    return [file for pattern in patterns for file in sorted(root.glob(pattern))], read


def sample(root, name, new_name=None):
    return Path(shutil.copy(FOLDER / name, root / (new_name or name)))


@contextmanager
def shot_list():
    with tempfile.TemporaryDirectory() as folder:
        yield ShotList(Path(folder) / "images", Path(folder) / "working")


@reader
def colmap_binary(root):
    writers.write_colmap(root)
    return capture_in(root, "sparse/0/*")


@reader
def colmap_text(root):
    writers.write_colmap(root, binary=False)
    return capture_in(root, "sparse/0/*")


@reader
def transforms(root):
    writers.write_transforms(root, k1=0.01, ply_file_path="points.ply")
    writers.write_ply(root / "points.ply", *writers.cloud())
    return capture_in(root, "*.json", "*.ply")


@reader
def blender(root):
    writers.write_blender(root)
    return capture_in(root, "*.json")


@reader
def metashape(root):
    placement = "<rotation>1 0 0 0 1 0 0 0 1</rotation><translation>1 2 3</translation><scale>2</scale>"
    terms = {"f": 30, "cx": 0.5, "k1": 0.01, "p1": 0.001, "b1": 0.1}
    export_writers.write_metashape(root, POSES, terms=terms, extra=f"<transform>{placement}</transform>")
    return capture_in(root, "*.xml")


@reader
def realityscan_table(root):
    rows = [[index, 2 * index, 3, 70 * index, 50, 9, 27, 0, 0, 0.1, -0.05, 0, 0, 0, 0] for index in range(4)]
    export_writers.write_realityscan_table(root, rows)
    return capture_in(root, "*.csv")


@reader
def realityscan_sidecars(root):
    export_writers.write_realityscan_sidecars(root, POSES)
    return capture_in(root, "images/*.xmp")


@reader
def polycam(root):
    export_writers.write_polycam(root, POSES)
    (root / "keyframes/depth").mkdir()
    Image.fromarray(np.full((6, 8), 3500, np.uint16)).save(root / "keyframes/depth/1000.png")
    return capture_in(root, "keyframes/*/1000.json", "keyframes/depth/*")


@reader
def polycam_mesh(root):
    export_writers.write_polycam(root, POSES)
    (root / "mesh_info.json").write_text(json.dumps({"alignmentTransform": np.eye(4).ravel().tolist()}))
    trimesh.creation.box().export(root / "raw.glb")
    return capture_in(root, "raw.glb", "mesh_info.json")


@reader
def record3d(root):
    export_writers.write_record3d(root, POSES)
    (root / "depth").mkdir()
    OpenEXR.File({}, {"R": np.full((6, 8), 3.5, np.float16)}).write(str(root / "depth/0.exr"))
    return capture_in(root, "*.json", "depth/*")


@reader
def record3d_packed(root):
    export_writers.write_record3d(root, POSES, file="metadata", folder="rgbd", dw=8, dh=6)
    (root / "rgbd/0.depth").write_bytes(imagecodecs.lzfse_encode(np.full((6, 8), 3.75, "<f4").tobytes()))
    (root / "rgbd/0.conf").write_bytes(imagecodecs.lzfse_encode(bytes([2] * 48)))
    return capture_in(root, "metadata", "rgbd/0.depth", "rgbd/0.conf")


@reader
def sensed_depths(root):
    """A run goes on to train with the depths, so any value in them must leave the scene finite."""
    export_writers.write_record3d(root, POSES)
    (root / "depth").mkdir()
    files = [root / f"depth/{index}.exr" for index in range(len(POSES))]
    for file in files:
        channels = {"R": np.full((6, 8), 3.5, np.float32)}
        OpenEXR.File({"compression": OpenEXR.NO_COMPRESSION}, channels).write(str(file))

    def read():
        run = start_run(root, Request(chosen={"steps": 5, "max_primitives": 200}))
        assert run.finish().primitives.means.isfinite().all() and run.fit.skipped_in_all == 0

    return files[1:], read


@reader
def archive(root):
    with zipfile.ZipFile(root / "a.zip", "w", zipfile.ZIP_DEFLATED) as opened:
        opened.writestr("scan/transforms.json", "{}" * 100)
        opened.writestr("scan/images/a.jpg", bytes(range(200)), zipfile.ZIP_STORED)

    def read():
        contents_digest(root / "a.zip")
        with tempfile.TemporaryDirectory() as folder:
            unpack(root / "a.zip", Path(folder))

    return [root / "a.zip"], read


def video_in(path, codec):
    ground = terrain.picture(terrain.pose(0, tilt=0), 200, 64, focal=0.15)
    terrain.film(path, [np.ascontiguousarray(ground[:, left : left + 96]) for left in range(0, 96, 12)], codec)

    def read():
        with shot_list() as shots:
            add_keyframes([path], shots, skip_unreadable=False)

    return [path], read


@reader
def mp4(root):
    return video_in(root / "a.mp4", "libx264")


@reader
def webm(root):
    return video_in(root / "a.webm", "libvpx-vp9")


@reader
def webm_with_alpha(root):
    files, read = video_in(root / "a.webm", "libvpx-vp9")
    ffmpeg("-i", root / "a.webm", "-pix_fmt", "yuva420p", "-cpu-used", 8, root / "b.webm")
    (root / "b.webm").replace(root / "a.webm")
    return files, read


@reader
def transport_stream(root):
    return video_in(root / "a.ts", "libx264")


@reader
def avi(root):
    return video_in(root / "a.avi", "libx264")


@reader
def bare_h264(root):
    return video_in(root / "a.h264", "libx264")


@reader
def footage_folder(root):
    video_in(root / "walk.mp4", "libx264")
    Image.new("L", (96, 64), 255).save(root / "walk.png")
    (root / "RAW").mkdir()
    write_dng(root / "RAW/a.dng", np.full((64, 64, 3), 120, np.uint8))
    Image.new("RGB", (96, 64), "teal").save(root / "a.jpg")
    files = sorted(path for path in root.rglob("*") if path.is_file())
    return files, lambda: (find_footage(root), first_fingerprint(root))


def photo_in(path):
    def read():
        with shot_list() as shots:
            add_photos([path], shots)

    return [path], read


@reader
def tagged_jpeg(root):
    exif = Image.Exif()
    exif.update({ExifTags.Base.Orientation: 6, ExifTags.Base.Make: "Maker", ExifTags.Base.XResolution: 72})
    exif.get_ifd(ExifTags.IFD.Exif).update({ExifTags.Base.FocalLength: 4.2, ExifTags.Base.FocalLengthIn35mmFilm: 26})
    Image.new("RGB", (96, 64), "teal").save(root / "a.jpg", exif=exif)
    return photo_in(root / "a.jpg")


@reader
def heic(root):
    return photo_in(Path(shutil.copy(FOLDER.parent / "sfm/portrait.heic", root)))


@reader
def raw_photo(root):
    write_dng(root / "a.dng", np.full((64, 64, 3), 120, np.uint8))
    return photo_in(root / "a.dng")


@reader
def display_p3_photo(root):
    pixels, profile = display_p3(np.full((64, 64, 3), (200, 60, 40), np.uint8))
    Image.fromarray(pixels).save(root / "a.jpg", icc_profile=profile)
    return photo_in(root / "a.jpg")


@reader
def grey_photo_with_a_profile(root):
    profile = imagecodecs.cms_profile("gray", whitepoint=(0.3127, 0.329), gamma=1.8)
    Image.new("L", (64, 64), 90).save(root / "a.jpg", icc_profile=profile)
    return photo_in(root / "a.jpg")


@reader
def photo_with_gps(root):
    degrees = struct.pack("<6I", 47, 1, 22, 1, 3012, 100)
    gps = {1: (2, 2, b"N\0"), 2: (5, 3, degrees), 3: (2, 2, b"E\0"), 4: (5, 3, degrees), 6: (5, 1, degrees[:8])}
    Image.new("RGB", (96, 64), "teal").save(root / "a.jpg", exif=exif_block((3, 1, b"\1\0"), gps))
    return photo_in(root / "a.jpg")


@reader
def cmyk_photo(root):
    Image.new("CMYK", (96, 64), (10, 200, 30, 5)).save(root / "a.jpg")
    return photo_in(root / "a.jpg")


@reader
def ppm_photo(root):
    Image.new("RGB", (64, 64), "teal").save(root / "a.ppm")
    return photo_in(root / "a.ppm")


@reader
def radiance_photo(root):
    (root / "a.hdr").write_bytes(imagecodecs.rgbe_encode(np.full((64, 64, 3), 0.3, np.float32), header=True))
    return photo_in(root / "a.hdr")


@reader
def exr_photo(root):
    write_picture(root / "a.exr", np.full((64, 64, 3), 0.3, np.float32))
    return photo_in(root / "a.exr")


@reader
def hdr_png(root):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"cICP", bytes([9, 16, 0, 1]))
    Image.new("RGB", (64, 64), "teal").save(root / "a.png", pnginfo=chunks)
    return photo_in(root / "a.png")


@reader
def hdr_avif(root):
    avif = bytearray(imagecodecs.avif_encode(np.full((64, 64, 3), 400, np.uint16), bitspersample=10, speed=10))
    struct.pack_into(">HH", avif, avif.index(b"colrnclx") + 8, 9, 16)
    (root / "a.avif").write_bytes(avif)
    return photo_in(root / "a.avif")


def report_in(root, name):
    def read():
        if report := read_report(root):
            report.tell()

    return [sample(root, name, "poses.json")], read


@reader
def poses_report(root):
    return report_in(root, "v2-poses.json")


@reader
def first_poses_report(root):
    return report_in(root, "v1-poses.json")


@reader
def editor_commands(root):
    """Each file is the body of one request. The server answers 500 for an error that it did not expect."""
    scene = load(FOLDER / "v3-presented.nht", device="cpu")
    pose = {"pose": scene.viewpoints[0].pose.flatten().tolist(), "mode": "new"}
    shot = {"pose": pose["pose"], "distance": 1.5, "focal": 1.25}
    commands = [
        {"do": "box", "halfSides": [1.5, 1.5, 9.5], **pose},
        {"do": "lasso", "places": [[-0.5, -0.5], [0.5, -0.5], [0.1, 0.5]], **pose},
        {"do": "brush", "places": [[0.1, 0.1], [0.2, 0.1]], "radius": 0.1, **pose},
        {"do": "level", "places": [[0, 0, 0], [1, 0, 0.1], [0, 1, 0]]},
        {"do": "scale", "places": [[0, 0, 0], [1, 0, 0]], "length": 2.5, "unit": "m"},
        {"do": "background", "colour": [0.5, 0.25, 1]},
        {"do": "present", "opening": shot, "stops": [shot], "labels": [{"position": [0, 0, 1], "text": "a"}]},
    ]
    files = [root / f"{command['do']}.json" for command in commands]
    for file, command in zip(files, commands, strict=True):
        file.write_text(json.dumps(command))
    sound = {file: file.read_bytes() for file in files}

    def read():
        damaged = [file for file in files if file.read_bytes() != sound[file]]
        with served(root, scene) as server:
            for file in damaged or files:
                status, text = answer_to(f"{server.url}do", file.read_bytes(), {})
                assert status in ((200, 400, 422) if damaged else (200,)), text
        json.dumps(visit_description(server.session.scene), allow_nan=False)

    return files, read


@reader
def editor_requests(root):
    """Each file is all that is sent on one connection, but for the token."""
    headers = "HTTP/1.1\r\nHost: 127.0.0.1:7007\r\nOrigin: http://127.0.0.1:7007\r\n"
    requests = {
        root / "get": f"GET /TOKEN/progress?since=1 {headers}\r\n",
        root / "post": f'POST /TOKEN/do {headers}Content-Length: 16\r\n\r\n{{"do": "report"}}',
    }
    for file, request in requests.items():
        file.write_bytes(request.encode())

    def read():
        with served(root) as server, mock.patch.object(server, "handle_error") as on_traceback:
            for file, request in requests.items():
                with socket.create_connection(server.server_address) as connection:
                    connection.sendall(file.read_bytes().replace(b"TOKEN", server.token.encode()))
                    connection.shutdown(socket.SHUT_WR)
                    answer = connection.makefile("rb").read()
                assert not answer.startswith(b"HTTP/1.0 500")
                assert answer.startswith(b"HTTP/1.0 200") or file.read_bytes() != request.encode()
        on_traceback.assert_not_called()

    return list(requests), read


@reader
def portable(root):
    return portable_sample(root, "v2-cameras.nht")


@reader
def portable_in_chunks(root):
    return portable_sample(root, "v3-compressed.nht")


@reader
def portable_with_codes(root):
    return portable_sample(root, "v3-codes.nht")


@reader
def portable_with_a_presentation(root):
    return portable_sample(root, "v3-presented.nht")


def portable_sample(root, name):
    file = sample(root, name)

    def read():
        with mock.patch("nht_nerfstudio.formats.portable.check_safetensors"):  # The checksum would stop all damage.
            load(file, device="cpu").start_cameras()

    return [file], read


@reader
def checkpoint_on_an_old_torch(root):
    return checkpoint_sample(root, "v2-cameras.ckpt", by_torch=False)


@reader
def checkpoint_with_corrections(root):
    return checkpoint_sample(root, "v3-corrected.ckpt", by_torch=loading._TORCH_LOADS_SAFELY)


def checkpoint_sample(root, sample_name, by_torch):
    """The damage is to the pickle within, round which the zip is made anew."""
    with zipfile.ZipFile(FOLDER / sample_name) as sound:
        members = {name: sound.read(name) for name in sound.namelist()}
    [name] = (name for name in members if name.endswith("data.pkl"))
    pickled = root / "data.pkl"
    pickled.write_bytes(members[name])

    def read():
        with zipfile.ZipFile(root / "a.ckpt", "w") as opened:
            for member, data in (members | {name: pickled.read_bytes()}).items():
                opened.writestr(member, data)
        with mock.patch.object(loading, "_TORCH_LOADS_SAFELY", by_torch):
            load(root / "a.ckpt", device="cpu")

    return [pickled], read


@reader
def feature_maps(root):
    folder = shutil.copytree(FOLDER / "v2-maps", root / "maps")

    def read():
        find_maps([root / "a.png"], root, folder).get(root / "a.png").rows(torch.tensor([0]))

    return sorted(folder.iterdir()), read


@reader
def dino(root):
    sizes = dino_network.Sizes(4, depth=1, heads=2, patch=2, positions=5, registers=1, mlp_width=4, is_gated=False)
    save_file(dino_network.Dino(sizes).state_dict(), root / "model.safetensors")
    (root / "config.json").write_text(json.dumps({"model_type": "dinov2_with_registers", "num_attention_heads": 2}))
    return sorted(root.iterdir()), lambda: load_dino(str(root)).encode(torch.rand(8, 8, 3), 8)


@reader
def siglip_folder(root):
    sizes = siglip_network.Sizes(4, depth=1, heads=2, mlp_width=4, positions=4)
    towers = {
        "vision": siglip_network.VisionTower(sizes, patch=2),
        "text": siglip_network.TextTower(sizes, 3, channels=4),
    }
    weights = {
        f"{side}_model.{key}": value for side, tower in towers.items() for key, value in tower.state_dict().items()
    }
    save_file({key: torch.full_like(value, 0.1) for key, value in weights.items()}, root / "model.safetensors")
    sections = {f"{side}_config": {"num_attention_heads": 2} for side in towers}
    (root / "config.json").write_text(json.dumps({"model_type": "siglip", **sections}))
    Tokenizer(WordLevel({"</s>": 0, "<unk>": 1, "cat": 2}, "<unk>")).save(str(root / "tokenizer.json"))

    def read():
        siglip.load_vision_tower(root)(torch.rand(1, 3, 4, 4))
        tokenise, tower = siglip.load_text_tower(root)
        tower(tokenise(["cat", "dog"]))

    return sorted(root.iterdir()), read


@reader
def nhti(root):
    """The checksum is made anew, so that the damage reaches the parser."""
    body = root / "body"
    body.write_bytes((FOLDER / "v1-light.nhti").read_bytes()[:-4])
    return [body], lambda: read_nhti(body.read_bytes() + zlib.crc32(body.read_bytes()).to_bytes(4, "little"))


def picture_in(path, samples):
    write_picture(path, samples)
    return [path], lambda: read_picture(path)


@reader
def exr_picture(root):
    return picture_in(root / "a.exr", np.ones((8, 8, 3), np.float32))


@reader
def tiff_picture(root):
    return picture_in(root / "a.tif", np.ones((8, 8, 3), np.uint16))


@reader
def png_picture(root):
    return picture_in(root / "a.png", np.ones((8, 8, 3), np.uint16))
