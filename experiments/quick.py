"""Runs the quick benchmarks one after another, and writes all their tables to one file. It takes about an hour.

Nothing else should run meanwhile. Tables that the output folder already holds are not made again.
"""

import subprocess
import sys

from measure import HERE, parser

COMMANDS = {
    "exactness": "accuracy.py exact",
    "crossing": "accuracy.py crossing",
    "identities": "linking.py --seeds 3",
    "lineages": "lineages.py cells undivided",
    "real": "real.py --seeds 1",
    "extents": "extents.py --seeds 2",
    "bearings": "nonlinear.py situation",
    "general-path": "nonlinear.py cost",
    "corrections": "review.py",
    "sensors": "sensors.py radar crescents fusion --scenes 6",
    "own-times": "sensors.py clocks",
    "fitting": "fitting.py --seeds 1",
    "speed": "speed.py",
    "moves": "moves.py",
    "waiting": "waiting.py",
    "scale": "scale.py",
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("names", nargs="*", help=f"of {', '.join(COMMANDS)}; by default all")
    options = arguments.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.names or COMMANDS:
        if not (path := options.output / f"{name}.txt").exists():
            script, *words = COMMANDS[name].split()
            line = [sys.executable, HERE / script, *words, "--data", options.data]
            path.write_text(subprocess.run(line, stdout=subprocess.PIPE, text=True, check=True).stdout)
    done = {name: path.read_text() for name in COMMANDS if (path := options.output / f"{name}.txt").exists()}
    sections = (f"## {name}\n\n`{COMMANDS[name]}`\n\n```text{tables}```\n" for name, tables in done.items())
    (options.output / "tables.md").write_text("\n".join(sections))
    print(f"wrote {options.output / 'tables.md'}")


if __name__ == "__main__":
    main()
