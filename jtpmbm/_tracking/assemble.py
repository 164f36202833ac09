from typing import NamedTuple, Any
class Findings(NamedTuple):
    best: Any
    samples: Any
    links: Any
    diagnostics: Any
    doubt: Any
