"""The page, with its style, its scripts and the result in one file."""

import json
from importlib.resources import files

from jtpmbm._io.report.packing import Contents, page_data

# Each may use the earlier ones as it loads, and all of them once the page has started.
_SCRIPTS = (
    *("data", "clock", "elements", "plot", "map", "picking", "navigation"),
    *("answers", "saving", "choosing", "asking", "cards", "lists", "tree", "charts", "start"),
)


def report_html(contents: Contents) -> str:
    # With every < escaped, no text of the user's can end the element that holds it.
    text = json.dumps(page_data(contents), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    folder = files(__package__) / "page"
    page, style = ((folder / name).read_text("utf-8") for name in ("page.html", "style.css"))
    script = "\n".join((folder / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)
    return page.replace("/*style*/", style).replace("/*script*/", script).replace("/*data*/", text)
