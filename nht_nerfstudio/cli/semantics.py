"""Feature maps and queries."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from tyro.conf import UseAppendAction, arg

from nht_nerfstudio.cli.arguments import Source
from nht_nerfstudio.console import say

_CAPTURES_ENCODER = "ViT-B-16-quickgelu/openai"
_INTERRUPTED = 130  # A shell reports this status after Ctrl-C.

Points = Annotated[tuple[tuple[int, float, float], ...], UseAppendAction, arg(metavar="K X Y")]


def features(
    data: Path,
    /,
    encoder: str | None = None,
    weights: Path | None = None,
    size: int | None = None,
    output_dir: Path | None = None,
    components: int | None = None,
) -> None:
    """Make a scene searchable by text, or write a feature map for each photo of a capture, for `ns-train nht-lseg`.

    Args:
        data: A run's config.yml, or another source of `nht export`, which gets a semantic head. Or a capture, in any
            layout that ns-train takes: run the command again to go on where it stopped.
        encoder: google/siglip-base-patch16-224, which is the default for a scene. For clicks alone, a DINOv2 model such
            as facebook/dinov2-small. Also the folder of either, lseg, or an open_clip vision transformer as
            ARCHITECTURE/TAG. The default for a capture is ViT-B-16-quickgelu/openai.
        weights: A file of the encoder's weights. LSeg needs its demo_e200.ckpt. open_clip's default to the hub's.
        size: The longer side, in pixels, at which the encoder sees each picture. The default is 592 for SigLIP, 560 for
            DINOv2, and 480 for the others.
        output_dir: The folder to write to. The default is the folder `features` of a capture, and a scene's own.
        components: Store this many principal components of the features, or with 0 a capture's features whole. The
            default is 64, but 0 for the maps of LSeg and open_clip.
    """
    from nht_nerfstudio.cli.add_head import add_head
    from nht_nerfstudio.formats.sources import holds_a_scene
    from nht_nerfstudio.semantics.encoders import Choice
    from nht_nerfstudio.semantics.extract import extract_features
    from nht_nerfstudio.semantics.siglip import SIGLIP

    if holds_a_scene(source := data.expanduser()):
        add_head(source, Choice.of(SIGLIP if encoder is None else encoder, size, components), weights, output_dir)
        return
    choice = Choice.of(_CAPTURES_ENCODER if encoder is None else encoder, size, components)
    try:
        extract_features(data, choice, weights, output_dir)
    except KeyboardInterrupt:
        say("Stopped. The finished maps are kept: run the same command to go on.")
        raise SystemExit(_INTERRUPTED) from None


def query(
    source: Source,
    text: Annotated[str, arg(metavar="TEXT")] = "",
    /,
    output_dir: Path = Path("outputs/query"),
    threshold: float = 0.5,
    labels: tuple[str, ...] = (),
    match: Path | None = None,
    rest: Path | None = None,
    weights: Path | None = None,
    point: Points = (),
    not_point: Points = (),
) -> None:
    """Select objects in a scene with a semantic head, by clicks or by a text, and write pictures of them.

    With neither, it writes a picture from each start camera, to read the places of clicks from.

    Args:
        source: The run's config.yml, or a .nht file.
        text: The text to look for.
        output_dir: The folder to write the pictures to.
        threshold: How like the text or the points a match must be, from 0 to 1. A lower one selects more.
        labels: Also write a segmentation, which gives each pixel the nearest of these texts.
        match: Write the selected primitives to this .nht file.
        rest: Write all other primitives to this .nht file.
        weights: The text encoder's weights: SigLIP's folder, or another's file. By default they come from the hub.
        point: Select the object at this place in start camera K. X runs from 0 at the left to 1 at the right, and Y
            from the top to the bottom.
        not_point: Leave out what is at this place.
    """
    from nht_nerfstudio.cli.query import Request, run_query

    run_query(source, Request(text.strip(), point, not_point, threshold, labels, weights), output_dir, match, rest)


COMMANDS: dict[str, Callable[..., None]] = {"features": features, "query": query}
