"""Feature maps and queries."""

import sys
from collections.abc import Callable
from pathlib import Path

_INTERRUPTED = 130  # The shell's status for Ctrl-C.


def features(
    data: Path,
    /,
    encoder: str = "ViT-B-16-quickgelu/openai",
    weights: Path | None = None,
    size: int = 480,
    output_dir: Path | None = None,
) -> None:
    """Write a feature map for each photo, for `ns-train nht-lseg`. Run it again to go on where it stopped.

    Args:
        data: The capture, as for ns-train.
        encoder: lseg, or an open_clip vision transformer as ARCHITECTURE/TAG.
        weights: The encoder's weights. LSeg needs its demo_e200.ckpt; open_clip's otherwise come from the hub.
        size: The longer side, in pixels, at which the encoder sees each photo.
        output_dir: Where the maps go, if not into the folder `features` of the capture.
    """
    from nht_nerfstudio.semantics.extract import extract_features

    try:
        extract_features(data, encoder, weights, size, output_dir)
    except KeyboardInterrupt:
        print("Stopped. The finished maps are kept: run the same command to go on.", file=sys.stderr)
        raise SystemExit(_INTERRUPTED) from None


def query(
    source: Path,
    text: str,
    /,
    output_dir: Path = Path("outputs/query"),
    threshold: float = 0.5,
    labels: tuple[str, ...] = (),
    match: Path | None = None,
    rest: Path | None = None,
    weights: Path | None = None,
) -> None:
    """Find what a text names in a scene from `ns-train nht-lseg`, and write pictures of it.

    Args:
        source: The run's config.yml, or a .nht file.
        text: What to look for.
        output_dir: Where the pictures go.
        threshold: The relevancy from which a pixel matches, from 0 to 1.
        labels: Also write a segmentation, which gives each pixel the nearest of these texts.
        match: A .nht file for the primitives that match.
        rest: A .nht file for all the others.
        weights: The text encoder's weights, if not the hub's.
    """
    from nht_nerfstudio.cli.query import run_query

    run_query(source, text, output_dir, threshold, labels, match, rest, weights)


COMMANDS: dict[str, Callable[..., None]] = {"features": features, "query": query}
