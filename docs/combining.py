"""Prints combinations.md from the tables that drive the refusals. `make docs` writes it."""

from collections.abc import Set

from jtpmbm._model import combinations
from jtpmbm._model.combinations import METHOD_REACH, START_REACH, Reach, Trait, clash

INTRODUCTION = """# What combines

Any parts of [a model](model.md) and of [a table](detections.md) go together, but for those below. What you have given
is refused before the fit, and the fit adds nothing that the method or those parts would refuse. Only a start may be
refused after it, for a part that it has added. `make docs` writes this page.
"""
CLASSES = """Own times, `shift_std` and `[flow]` need a constant velocity or a random walk. Own times also need one
detection probability for all scans, and `[division]` and `[flow]` need a sensor that measures the position alone.
"""
METHODS = """## Methods, starts and functions

What is left out gets a warning. With `[filter]` or a nonlinear model, `mh` runs in the place of `sweep`.
"""
FUNCTIONS = {
    "`tune`": combinations.TUNE,
    "`check_model`": combinations.CHECK_MODEL,
    "`make_scene`": combinations.KERNELS,
    "`with_model`, `log_joint`": combinations.MODEL_KERNELS,
    "`filter_step`, `run_filter`": combinations.FIXED_FILTER,
    "`padded_scene`, `kernels.simulate`": combinations.TRACED_SCENE,
    "`transition`": combinations.TRANSITION,
    "`MurtyFilter`": combinations.MURTY_FILTER,
}


def listed(traits: Set[Trait]) -> str:
    return ", ".join(quoted(trait.value) for trait in Trait if trait in traits)


def quoted(name: str) -> str:
    return " ".join(f"`{word}`" if set(word) & set("[._") else word for word in name.split())


def page() -> str:
    pairs = [
        f"| {listed({one})} | {listed(others)} |"
        for one in Trait
        if (others := {other for other in Trait if clash(one, other)})
    ]
    reaches: dict[str, Reach] = {f"`{name}`": reach for name, reach in METHOD_REACH.items()}
    reaches |= {f"the start `{name}`": reach for name, reach in START_REACH.items()} | FUNCTIONS
    rows = [f"| {name} | {listed(reach.refused)} | {listed(reach.left_out)} |" for name, reach in reaches.items()]
    return "\n".join(
        [
            *(INTRODUCTION, "| this | cannot be used with |", "| --- | --- |", *pairs, "", CLASSES),
            *(METHODS, "| | refuses | leaves out |", "| --- | --- | --- |", *rows, ""),
        ]
    )


if __name__ == "__main__":
    print(page(), end="")
