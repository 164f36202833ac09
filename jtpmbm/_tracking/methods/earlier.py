"""An earlier result of the same detections, from which a corrected run goes on."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jtpmbm._base.checks.errors import InputError
from jtpmbm._inference.beliefs.growing import doubt_of
from jtpmbm._io.exports.annotated import track_links
from jtpmbm._posterior.association import code_of, with_options, without_long_gaps
from jtpmbm._posterior.divisions import option_of
from jtpmbm._posterior.layout import NONE, places_of
from jtpmbm._posterior.scene import Scene


def _places(scene: Scene, links: pd.DataFrame) -> np.ndarray:
    """Return the scene's detections at the starts and at the ends of these links."""
    rows = links.to_numpy(int).T
    if not np.isin(rows, scene.row[scene.row != NONE]).all():
        raise InputError("start: its rows are not those of these detections")
    return places_of(scene.row)[rows]


class Earlier(NamedTuple):
    """Its tables of tracks, of links and of ghosts."""

    tracks: pd.DataFrame
    links: pd.DataFrame
    ghosts: pd.DataFrame | None

    @property
    def doubt(self) -> float:
        """The doubt that its links leave, measured as that of the beliefs is."""
        chance = self.links["probability"].to_numpy()
        return doubt_of([chance, 1 - np.bincount(self.links["from_row"], chance)], chance.sum())

    def _leads_in(self, scene: Scene, leads: np.ndarray) -> np.ndarray:
        """Return an `Association.lead` with these leads, whose clusters are the likely links within their scans."""
        likely = self.links[self.links["probability"] > 0.5]
        size = len(scene.row)
        start, end = _places(scene, likely[["from_row", "to_row"]])
        within = scene.scan[start] == scene.scan[end]
        graph = coo_array((within[within], (start[within], end[within])), (size, size))
        cluster = connected_components(graph, directed=False)[1]
        lead = np.full(size, NONE)
        lead[cluster[leads]] = leads
        return np.where(np.isin(np.arange(size), leads), NONE, lead[cluster])

    def code_in(self, scene: Scene) -> np.ndarray:
        """Return its tracks with their modes and divisions, and its ghosts, as a hypothesis of the scene."""
        made = track_links(self.tracks, None)
        if self.ghosts is not None:
            made = pd.concat([made, track_links(self.ghosts.rename(columns={"ghost_id": "track_id"}), None)])
        start, end = _places(scene, made[["from_row", "to_row"]])
        if (scene.scan[start] >= scene.scan[end]).any() or len(np.unique(end)) < len(end):
            raise InputError("start: its tracks are not of these detections")
        following = np.full_like(scene.row, NONE)
        mode = np.zeros_like(scene.row)
        following[start] = end
        if "mode" in self.tracks and scene.steps.modes:
            held = self.tracks.dropna(subset="row")
            mode[places_of(scene.row)[held["row"].to_numpy(int)]] = np.clip(held["mode"], 0, scene.steps.modes - 1)
        code = code_of(following, mode)
        if scene.patches is not None:
            code = with_options(code, self._leads_in(scene, np.r_[start, end]))
        code = without_long_gaps(scene, code)
        if scene.divisions is not None:
            other = following[start] != end
            mother = start[other]
            daughters = np.sort(np.c_[end[other], following[start[other]]], 1)
            code[mother] = with_options(code[mother], option_of(scene.divisions.daughters, mother, daughters))
        return code


def earlier_in(folder: Any) -> Earlier | None:
    """Return the result in an output folder, if that is one and it has link probabilities."""
    if not isinstance(folder, str | os.PathLike) or not Path(folder, "links.csv").is_file():
        return None
    wanted = {
        "tracks": {"track_id", "row"},
        "links": {"from_row", "to_row", "probability"},
        "ghosts": {"ghost_id", "row"},
    }
    tables: list[Any] = []
    for name, needed in wanted.items():
        path = Path(folder, f"{name}.csv")
        names = needed | {"mode", "parent_id"}
        try:
            table = None if name == "ghosts" and not path.exists() else pd.read_csv(path, usecols=names.__contains__)
        except (OSError, ValueError) as error:
            raise InputError(f"start: {path} cannot be read: {error}") from None
        if table is not None and (
            not needed <= set(table) or (len(table) and table.select_dtypes(exclude="number").size)
        ):
            raise InputError(f"start: {path} is not as jtpmbm wrote it")
        tables.append(table)
    return Earlier(*tables) if len(tables[1]) else None
