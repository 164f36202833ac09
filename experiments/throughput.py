"""The time of a study of 100 crossing scenes through the command, with an empty cache."""

import pandas as pd
from measure import HERE, command, parser, show


def main() -> None:
    folder = parser(__doc__).parse_args().output / pd.Timestamp.now().strftime("%Y%m%d-%H%M%S")
    cost = command("sweep", HERE / "hundred.toml", "-o", folder, cache=folder / "cache")
    show("100 crossing scenes, compilation included", [cost._asdict()])
    print((folder / "table.md").read_text("utf-8"))


if __name__ == "__main__":
    main()
