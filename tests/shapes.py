"""Traces every kernel with its annotations checked. The hook must come before the package, so run it as a module."""

import dataclasses
import functools
import inspect
import json
import sys
from types import UnionType
from typing import Any, Union, get_args, get_origin

import jaxtyping
from jaxtyping import AbstractArray, install_import_hook, jaxtyped

CALLED, FAULTS = set(), set()
FOLDERS = "_base.arrays _base.gaussian _model _posterior _inference _fitting.likelihood _scenes.simulation.traced"
FOLDERS += " _scenes.slots _scenes.scores.in_slots"


def misfit(value, annotation):
    """Where arrays, also inside tuples, lists and records, are not as annotated. Other types are mypy's business."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (Union, UnionType):
        options = (option for option in arguments if option not in (type(None), int, float, bool))
        return (
            ""
            if value is None or type(value) in arguments
            else min((misfit(value, option) for option in options), key=len, default="")
        )
    if origin in (tuple, list) and ... not in arguments:
        return "".join(map(misfit, value, arguments if origin is tuple else arguments * len(value)))
    if origin or annotation is Any or not inspect.isclass(annotation):
        return ""
    if issubclass(annotation, AbstractArray):
        found = f"{getattr(value, 'dtype', type(value).__name__)}{list(getattr(value, 'shape', ()))}"
        return "" if isinstance(value, annotation) else f" is {found}, not {annotation.__name__}"
    record = type(value)
    if not (
        record.__module__.startswith("jtpmbm._") and (hasattr(record, "_fields") or dataclasses.is_dataclass(record))
    ):
        return ""
    fields = {
        name: declared for base in record.__mro__ for name, declared in vars(base).get("__annotations__", {}).items()
    }
    fields = {
        name: declared for name, declared in fields.items() if not isinstance(getattr(record, name, None), property)
    }
    wrong = ((name, misfit(getattr(value, name, None), declared)) for name, declared in fields.items())
    return next((f".{name}{fault}" for name, fault in wrong if fault), "")


def checked(function):
    """JAX rebuilds dataclasses with stacked arrays and placeholders, so those are checked where they are passed."""

    @functools.wraps(function)
    def call(*arguments, **named):
        CALLED.add(name := f"{function.__module__}.{function.__qualname__}")
        with jaxtyped("context"):
            given = signature.bind(*arguments, **named).arguments
            faults = {
                key: misfit(argument, signature.parameters[key].annotation)
                for key, argument in given.items()
                if key in plain
            }
            result = function(*arguments, **named)
            faults["result"] = misfit(result, signature.return_annotation)
        FAULTS.update(f"{name}: {key}{fault}" for key, fault in faults.items() if fault)
        return result

    if inspect.isclass(function):
        return function
    signature = inspect.signature(function)
    plain = {
        key
        for key, parameter in signature.parameters.items()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }
    return call


def trace_an_experiment():
    import jax
    import numpy as np

    from jtpmbm import kernels
    from tests.traced.forms import CAPACITY, model_of

    key, model = jax.random.key(0), model_of("plain")

    def experiment(key):
        drawn = kernels.simulate(key, model, CAPACITY)
        return kernels.gospa(drawn.truth, kernels.smooth(drawn.scene, kernels.all_clutter(drawn.scene), CAPACITY))

    jax.eval_shape(experiment, key)
    scene = kernels.make_scene({"frame": [0, 1], "x": [0, 1], "y": 0}, model)
    scene = kernels.guided(scene, kernels.LinkBeliefs(np.array([0]), np.array([1]), np.array([0.5]), 0.0))
    jax.eval_shape(kernels.mh, key, scene, kernels.all_clutter(scene), np.ones(8))


def trace_all():
    import jax
    import numpy as np

    import jtpmbm
    from jtpmbm import kernels
    from jtpmbm._base.arrays.loops import lockstep
    from jtpmbm._inference.samplers.paper.local_moves import with_way_back
    from tests.cells import RICH, TINY
    from tests.clusters import arguments as with_clusters
    from tests.nonlinear import BEARINGS, RAYS
    from tests.readings import arguments
    from tests.samplers.test_hooks import toggle
    from tests.samplers.test_local_moves import rotate, steps
    from tests.tiny import CASES, MODAL, OUTSIDE

    key, cases = jax.random.key(0), CASES | MODAL | OUTSIDE
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", None)  # a stored program would not be traced
    for name in ("options", "modes", "linear", "outside", "populations"):
        model, scene = jtpmbm.read_model(cases[name][1]), kernels.make_scene(*cases[name])
        start = kernels.all_clutter(scene)
        for kernel in (kernels.sweep, kernels.gibbs, kernels.mh):
            jax.eval_shape(kernel, key, scene, start)
        jax.eval_shape(kernels.log_joint, model, scene, start)
    for name in ("boxes with modes", "radar", "sources", "clocks with modes"):
        case_scene = kernels.make_scene(**arguments(name))
        for kernel in (kernels.sweep, kernels.mh):
            jax.eval_shape(kernel, key, case_scene, kernels.all_clutter(case_scene))
    kernels.make_scene(*cases["turns"])
    jax.eval_shape(functools.partial(kernels.mh, tries=2), key, scene, start)
    jax.eval_shape(functools.partial(kernels.mh, moves=[toggle, rotate]), key, scene, start, np.ones(6))
    jax.eval_shape(jax.grad(lambda mixture: kernels.mh(key, scene, start, mixture)[1].log_weight), np.ones(4))
    kernels.check_move(toggle, draws=40_000)
    jax.eval_shape(
        functools.partial(kernels.mh, moves=list(kernels.paper_moves().values())), key, scene, start, np.ones(8)
    )
    jax.eval_shape(
        functools.partial(kernels.mh, moves=[with_way_back(kernels.paper_moves()["merge"])]),
        key,
        scene,
        start,
        np.ones(5),
    )
    jax.eval_shape(steps, key, scene, start, kernels.schedule(np.ones((2, 6))))
    for name in ("options", "modes"):
        case_scene = kernels.make_scene(*cases[name])
        with lockstep(True):
            for kernel in (kernels.parallel_sweep, kernels.mh):
                jax.eval_shape(kernel, key, case_scene, kernels.all_clutter(case_scene))
    trace_an_experiment()
    jtpmbm.track(RAYS, BEARINGS, iterations=20)
    jtpmbm.track(TINY, RICH, iterations=20)
    jtpmbm.track(*with_clusters("boxes with modes"), iterations=20)
    jtpmbm.track(**arguments("clocks with modes"), iterations=20)
    for method in ("sweep", "tmbm01-gibbs"):
        jtpmbm.track(*CASES["walk"], method=method, iterations=20)
    jtpmbm.fit(CASES["walk"][0], model=CASES["walk"][1], rounds=1)
    return scene, start


if __name__ == "__main__":
    sys.dont_write_bytecode = True
    # The hook puts this decorator on every function. Ours also looks into records, and reports all faults at once.
    jaxtyping.jaxtyped = lambda typechecker: checked
    with install_import_hook([f"jtpmbm.{name}" for name in FOLDERS.split()], None):
        from jtpmbm._posterior.association import Association, with_modes

        scene, start = trace_all()
    faults = sorted(FAULTS)
    with_modes(scene, Association(start.previous[1:], start.next[1:]))
    print(
        json.dumps({"faults": faults, "planted": sorted(FAULTS.difference(faults)), "called": sorted(CALLED)}, indent=1)
    )
