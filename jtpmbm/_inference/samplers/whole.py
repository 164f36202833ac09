"""A kernel with the further moves that a scene's hypotheses need."""

from functools import partial

from jtpmbm._inference.samplers.clusters.kernel import with_regrouping
from jtpmbm._inference.samplers.kernel import Kernel
from jtpmbm._inference.samplers.twins.kernel import with_merging
from jtpmbm._posterior.scene import Scene


def with_clusters(kernel: Kernel, scene: Scene) -> Kernel:
    """Return the kernel, followed by a regrouping where objects have an extent."""
    return kernel if scene.patches is None else partial(with_regrouping, kernel)


def whole_kernel(kernel: Kernel, scene: Scene) -> Kernel:
    """Return the same, which also merges twins where each detection has its own time."""
    return with_clusters(kernel if scene.companions is None else partial(with_merging, kernel), scene)
