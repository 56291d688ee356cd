"""The report at the end of a run."""

import json

import numpy as np
import pytest
import torch
from nerfstudio.utils.eval_utils import eval_setup
from PIL import Image

from nht_nerfstudio.evaluation.report import RenderedView, ViewScore, diagnose, write_report


def view(name, noise=0.01, change=lambda photo: photo, mask=None):
    generator = torch.Generator().manual_seed(len(name))
    photo = torch.rand(3, 20, 30, generator=generator)
    render = change(photo) + noise * torch.randn(photo.shape, generator=generator)
    return RenderedView(name, render.clamp(0, 1), photo, mask, render.clamp(0, 1))


def warnings_of(folder, scored, training=()):
    write_report(folder, scored, True, training)
    return json.loads((folder / "report.json").read_text())["warnings"]


GOOD = [view(f"{number}.png") for number in range(4)]


def test_a_good_run_gets_its_scores_and_no_warning(tmp_path, capsys):
    assert warnings_of(tmp_path, GOOD, GOOD) == []
    score, _, picture = capsys.readouterr().out.splitlines()
    assert score.startswith("PSNR 40.") and "4 held-out" in score and picture.endswith(str(tmp_path / "report.png"))


def test_the_picture_has_the_best_view_above_the_worst(tmp_path):
    warnings_of(tmp_path, [GOOD[0], view("dark.png", 0, torch.zeros_like), GOOD[1]])
    picture = Image.open(tmp_path / "report.png")
    pixels = np.asarray(picture)[picture.height // 4 :: picture.height // 2, picture.width // 4 :: picture.width // 2]
    assert pixels.any(2).tolist() == [[True, True], [True, False]]


def test_flat_renders(tmp_path):
    flat, no_better = warnings_of(tmp_path, [view("a.png", change=lambda photo: torch.full_like(photo, 0.5))])
    assert "one flat colour" in flat and "no better than" in no_better


def test_renders_of_something_else(tmp_path):
    (warning,) = warnings_of(tmp_path, [view("a.png", change=lambda photo: photo.flip(2))])
    assert "no better than" in warning and "poses" in warning


def test_views_far_below_the_rest_are_named_and_stay_in_the_mean(tmp_path, capsys):
    held_out, training = warnings_of(tmp_path, [*GOOD, view("[b]ad.png", 0.2)], [view("moved.png", 0.2), *GOOD])
    assert held_out.startswith("[b]ad.png (") and "moved.png (" in training and "0.png" not in held_out + training
    printed = capsys.readouterr().out
    assert printed.startswith("PSNR 35.") and f"Warning: {held_out}" in printed


def test_a_photo_that_is_only_darker_is_judged_by_its_fitted_score(tmp_path):
    darker = GOOD[0]._replace(name="darker.png", render=GOOD[0].render / 2)
    assert warnings_of(tmp_path, [*GOOD, darker]) == []
    scores = json.loads((tmp_path / "report.json").read_text())["views"][-1]
    assert scores["psnr"] < 15 and scores["fitted_psnr"] > 39


def test_masks_that_leave_nothing(tmp_path, capsys):
    write_report(tmp_path, [view("a.png", mask=torch.zeros(20, 30, dtype=torch.bool))], True, [])
    assert "There is no report" in capsys.readouterr().out and not list(tmp_path.iterdir())


def test_a_run_reports_what_ns_eval_scores(run):
    report = json.loads(run.with_name("report.json").read_text())
    scores = eval_setup(run)[1].get_average_eval_image_metrics()
    assert (report["psnr"], report["ssim"]) == pytest.approx((scores["psnr"], scores["ssim"]), abs=1e-3)
    assert [entry["name"] for entry in report["views"]] == ["0000.png", "0008.png", "0016.png"]


def test_held_out_photos_far_below_the_training_photos_get_a_warning():
    def warnings(held_out, trained):
        return diagnose(*([ViewScore("a", psnr, 0.5, psnr, 10.0, 1.0)] for psnr in (held_out, trained)))

    assert not warnings(15.0, 19.0)
    assert "score 15.0 dB, far below the training photos' 25.0 dB" in warnings(15.0, 25.0)[0]
    assert not warnings(33.0, 43.0)


def test_a_few_misposed_views_are_not_taken_for_a_sparse_capture():
    held_out = [ViewScore(f"{psnr}.jpg", psnr, 0.5, psnr, 10.0, 1.0) for psnr in (11, 12, 31, 32, 33)]
    (warning,) = diagnose(held_out, [ViewScore("a", 35, 0.5, 35, 10.0, 1.0)])
    assert warning.startswith("11.jpg (11.0 dB), 12.jpg (12.0 dB) are far below the median")
