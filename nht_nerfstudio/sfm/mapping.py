"""COLMAP's mappers, from model to model. Whatever they return is cut down to the shots that can be trusted."""

from collections.abc import Sequence
from pathlib import Path

from nht_nerfstudio.sfm.colmap import Colmap, Mapper
from nht_nerfstudio.sfm.database import Database
from nht_nerfstudio.sfm.model import NO_MODEL, Model, read_model, write_model
from nht_nerfstudio.sfm.rigidity import trusted_part
from nht_nerfstudio.sfm.shots import Shot
from nht_nerfstudio.sfm.twin_lenses import with_both_lenses


class Mapping:
    def __init__(self, colmap: Colmap, database: Database, shots: Sequence[Shot]) -> None:
        self._colmap = colmap
        self._database = database
        self._shots = shots
        self._folders_used = 0

    def from_scratch(self, mapper: Mapper) -> Model:
        """Returns the largest model that the mapper finds."""
        if not any(self._database.inlier_counts().values()):
            return NO_MODEL
        folder = self._new_folder()
        self._colmap.map(mapper, folder.name, len(self._shots))
        found = [read_model(path.parent) for path in sorted(folder.rglob("points3D.bin"))]
        return with_both_lenses(found, self._shots) or max(
            map(trusted_part, found), key=lambda model: len(model.shots), default=NO_MODEL
        )

    def extended(self, model: Model) -> Model:
        """Adds, one by one, the shots that the model lacks. It costs nothing if none of them matches it."""
        pairs = [pair for pair, count in self._database.inlier_counts().items() if count]
        if not any((first in model.shots) != (second in model.shots) for first, second in pairs):
            return model
        folder = self._written(model)
        self._colmap.extend(folder.name, len(model.shots), len(self._shots))
        return self._trusted(folder)

    def with_all_points(self, model: Model) -> Model:
        if not self._colmap.leaves_points_out(len(self._shots)):
            return model
        folder = self._written(model)
        self._colmap.add_points(folder.name, len(model.shots))
        return self._trusted(folder)

    def adjusted(self, model: Model) -> Model:
        """Runs bundle adjustment with the principal points set free."""
        folder = self._written(model)
        self._colmap.adjust(folder.name)
        return self._trusted(folder)

    def _trusted(self, folder: Path) -> Model:
        model = read_model(folder)
        return with_both_lenses([model], self._shots) or trusted_part(model)

    def _written(self, model: Model) -> Path:
        folder = self._new_folder()
        write_model(model, folder)
        return folder

    def _new_folder(self) -> Path:
        self._folders_used += 1
        return self._colmap.work / f"models{self._folders_used}"
