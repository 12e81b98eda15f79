"""Making a study from field files."""

from functools import partial
from pathlib import Path
from typing import Any

from oscr_torch.files import Folder, as_path, atomic_folder, followed_by
from oscr_torch.preparation.recipe import Recipe
from oscr_torch.preparation.result import Preparation, outputs, prepare_study, require_free, write_preparation
from oscr_torch.report.failures import dispensable
from oscr_torch.report.terminal import show_progress


def _draw_map(result: Preparation, recipe: Recipe, folder: Path) -> None:
    if not recipe.histories:
        with dispensable("map.png"):
            from oscr_torch.drawing import save_figure
            from oscr_torch.report.preparation import preparation_map

            save_figure(preparation_map(result), folder / "map.png")


@show_progress()
def prepare(*, out: Folder | None = None, **keys: Any) -> Preparation:
    """Turn field files into a study. `keys` are those of `oscr prepare`. With `out`, write the study folder and its map."""
    recipe = Recipe.of(keys)
    if out is not None:
        require_free(as_path(out), recipe)
    result = prepare_study(recipe)
    if out is not None:
        folder = as_path(out)
        with (
            followed_by(partial(_draw_map, result, recipe), folder),
            atomic_folder(folder, stale=outputs(folder, recipe)) as scratch,
        ):
            write_preparation(result, scratch)
    return result
