"""The work of `nht features` on a scene. cli/semantics.py imports it late, because it needs torch."""

from pathlib import Path

from nht_nerfstudio.console import say
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.exports.export import export
from nht_nerfstudio.formats.checkpoint import read_checkpoint, write_checkpoint
from nht_nerfstudio.formats.run import checkpoint_of_run
from nht_nerfstudio.formats.sources import load
from nht_nerfstudio.locks import writing_alone
from nht_nerfstudio.render.devices import best_device
from nht_nerfstudio.scene.appearance import MAX_FEATURES
from nht_nerfstudio.semantics.encoders import USUAL_COMPONENTS, Choice
from nht_nerfstudio.semantics.lifting import with_added_head


def add_head(source: Path, choice: Choice, weights: Path | None, folder: Path | None) -> None:
    """A run keeps the head in its checkpoint, unless that would replace one that it has learnt.

    Any other source stays as it is, and a .nht file is written beside it, or into the `folder`.
    """
    components = choice.components or USUAL_COMPONENTS
    if components > MAX_FEATURES:
        raise InputError(f"--components cannot be {components} for a scene. Give at most {MAX_FEATURES}.")
    config = source / "config.yml" if source.is_dir() else source
    if config.suffix.lower() in (".yml", ".yaml") and config.exists() and folder is None:
        path = checkpoint_of_run(config)
        checkpoint = read_checkpoint(path, device := best_device())
        if not checkpoint.schedule.recipe.semantic_head:
            with writing_alone(path, place=path.parents[1], wait=False):
                scene = with_added_head(checkpoint.scene, choice.load(weights).to(device), choice.size, components)
                write_checkpoint(path.parent, checkpoint._replace(scene=scene), only_latest=False)
            say(f'The run has a semantic head now. Try: nht query {source} "the floor"')
            return

    scene = load(source)
    # nerfstudio takes every file beside a checkpoint for another one.
    beside = config.absolute().parents[1] if config.suffix == ".ckpt" else config.parent
    target = (folder.expanduser() if folder else beside) / f"{config.stem}-features.nht"
    with writing_alone(target, wait=False):
        encoder = choice.load(weights).to(scene.decoder.device)
        export(with_added_head(scene, encoder, choice.size, components), target)
    say(f'Wrote {target}, which has a semantic head. Try: nht query {target} "the floor"')
