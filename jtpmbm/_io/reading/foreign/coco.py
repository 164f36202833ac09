"""COCO's JSON: a list of detections, or a data set of images and their annotations. A box is given by its corner."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jtpmbm._base.checks.errors import InputError, log
from jtpmbm._io.reading.columns import candidates
from jtpmbm._io.reading.images import read_images
from jtpmbm._io.reading.table import check_rows

_BOX = ["left", "top", "width", "height"]
_RENAMED = {"id": "annotation_id", "instance_id": "object_id"}


def parsed_json(source: str, text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: not valid JSON: {error}") from None


def holds_coco(source: Any) -> bool:
    if isinstance(source, pd.DataFrame):
        return source.columns.nlevels == 1 and {"bbox", "image_id"} <= set(source.columns) and "x" not in source
    if isinstance(source, Mapping):
        return "annotations" in source and "images" in source
    return isinstance(source, list) and bool(source) and isinstance(source[0], Mapping) and "bbox" in source[0]


def _records(source: str, entries: Any, what: str, needed: str) -> pd.DataFrame:
    """The entries' plain values. Masks and other lists are left out."""
    if not isinstance(entries, list):
        raise InputError(f"{source} is JSON without a list of {what}s; only COCO's layout is read")
    check_rows(source, len(entries))
    for i, entry in enumerate(entries):
        if not isinstance(entry, Mapping) or not isinstance(entry.get(needed), int | float | str | np.number):
            raise InputError(f"{source}, {what} {i}: there is no {needed}; only COCO's layout is read")
    plain = [{key: value for key, value in entry.items() if value is None or np.isscalar(value)} for entry in entries]
    return pd.DataFrame(plain, columns=None if plain else [needed])


def _boxes(source: str, annotations: list[Mapping[str, Any]]) -> np.ndarray:
    boxes = np.zeros((len(annotations), 4))
    for i, annotation in enumerate(annotations):
        try:
            left, top, width, height = box = annotation.get("bbox", ())
            boxes[i] = np.nan if isinstance(box, str) else (left, top, width, height)
        except (TypeError, ValueError, OverflowError):
            boxes[i] = np.nan
        if not np.isfinite(boxes[i]).all():
            raise InputError(f"{source}, annotation {i}: bbox must be four numbers: left, top, width and height")
    return boxes


def _with_frames(source: str, frame: pd.DataFrame, given: Mapping[str, str]) -> pd.DataFrame:
    """COCO has no time. Without a column for it, images are in the order of their ids, which their names must share."""
    identity = frame["image_id"]
    numbered = pd.api.types.is_numeric_dtype(identity) or not len(frame)
    images = read_images(frame.get("file_name", identity).to_numpy()) if "file_name" in frame or not numbered else None
    if images is not None:
        frame = frame.assign(name_number=images.when.astype(np.int64) if images.clock == "frame" else images.when)
    if candidates(list(map(str, frame.columns)), given).keys() & {"frame", "time"}:
        return frame
    if images is None and not numbered:
        raise InputError(f"{source}: the image_id {identity.iloc[0]!r} and its like give no order; add a frame_id")
    if images is None:
        log.info("%s: frames are the images' ids", source)
        return frame.assign(frame=identity)
    pairs = frame[["image_id", "name_number"]].drop_duplicates().sort_values(["image_id", "name_number"])
    if pairs["name_number"].duplicated().any() or (numbered and not pairs["name_number"].is_monotonic_increasing):
        raise InputError(
            f"{source}: the images' ids and the numbers in their names give different orders; choose with "
            f"--columns frame=image_id or {images.clock}=name_number"
        )
    log.info("%s: %ss are read from the images' names", source, images.clock)
    return frame.assign(**{images.clock: frame["name_number"]})


def coco_frame(source: str, content: Any, given: Mapping[str, str]) -> pd.DataFrame:
    """Return a row for each annotation, and after those one without a box for each image that has none."""
    content = content.to_dict("records") if isinstance(content, pd.DataFrame) else content
    annotations: Any = content.get("annotations") if isinstance(content, Mapping) else content
    frame = _records(source, annotations, "annotation", "image_id").rename(columns=_RENAMED)
    frame[_BOX] = _boxes(source, annotations)
    if isinstance(content, Mapping) and content.get("images"):
        images = _records(source, content["images"], "image", "id").rename(columns={"id": "image_id"})
        # The size of a picture is not that of a box.
        images = images.drop(columns=[name for name in frame if name != "image_id"], errors="ignore")
        if (twice := images["image_id"].duplicated()).any():
            raise InputError(f"{source}: two images have the id {images['image_id'][twice].iloc[0]}")
        if (unknown := ~frame["image_id"].isin(images["image_id"])).any():
            raise InputError(f"{source}, annotation {unknown.argmax()}: its image_id is not among the images")
        empty = images.loc[~images["image_id"].isin(frame["image_id"]), "image_id"]
        place = pd.Index(images["image_id"]).get_indexer([*frame["image_id"], *empty])
        fields = frame.drop(columns="image_id")
        fields = fields.astype(dict.fromkeys(fields.select_dtypes("integer"), "Int64")).reindex(range(len(place)))
        frame = pd.concat([images.iloc[place].reset_index(drop=True), fields], axis=1)
    return _with_frames(source, frame, given)
