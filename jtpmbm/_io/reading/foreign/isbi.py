"""The XML of the ISBI 2012 particle tracking challenge: <particle> elements of <detection t= x= y= z=>."""

from collections.abc import Mapping
from xml.parsers import expat

import numpy as np

from jtpmbm._base.checks.errors import InputError
from jtpmbm._io.reading.table import Table


def isbi_table(source: str, text: str, given: Mapping[str, str]) -> Table:
    parser = expat.ParserCreate("utf-8")
    rows = []
    lines = []
    particles = 0

    def element(name: str, attributes: dict[str, str]) -> None:
        nonlocal particles
        particles += name.lower() == "particle"
        if name.lower() == "detection":
            values = {key.lower(): value for key, value in attributes.items()}
            rows.append([str(particles), *(values.get(key, "") for key in "txyz")])
            lines.append(parser.CurrentLineNumber)

    def refuse_entities(*_: object) -> None:
        raise InputError(f"{source}, line {parser.CurrentLineNumber}: XML entity declarations are not read")

    parser.StartElementHandler = element
    parser.EntityDeclHandler = refuse_entities
    try:
        parser.Parse(text.encode(errors="replace"), True)
    except expat.ExpatError as error:
        raise InputError(f"{source}: not valid XML: {error}") from None
    if not rows and "TrackContestISBI2012" not in text:
        raise InputError(f"{source} is XML without <detection> elements; only the ISBI 2012 layout is read")
    cells = list(np.array(rows, object).reshape(-1, 5).T)
    return Table(source, ["particle", "frame", "x", "y", "z"], cells, given, np.array(lines, int), first_frame=0)
