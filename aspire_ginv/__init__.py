"""Rotation-invariant spectral embedding of cryo-EM particle images.

The names in `__all__` are the public interface. Everything else is internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"

if TYPE_CHECKING:
    from .api.bodies import find_bodies
    from .api.classifier import InvariantClass2D
    from .api.estimator import InvariantEmbedding
    from .api.flex import find_flex
    from .api.invariants import align, bispectrum
    from .api.maps import make_maps
    from .api.matrices import distance_matrix, graph_laplacian, kernel_matrix
    from .embedding.points.group import Group
    from .errors import EmbeddingWarning, InputError
    from .io.inputs.particles import read_particles
    from .simulate.point_sets import simulate_points
    from .simulate.projections import simulate_images

__all__ = [
    "EmbeddingWarning",
    "Group",
    "InputError",
    "InvariantClass2D",
    "InvariantEmbedding",
    "align",
    "bispectrum",
    "distance_matrix",
    "find_bodies",
    "find_flex",
    "graph_laplacian",
    "kernel_matrix",
    "make_maps",
    "read_particles",
    "simulate_images",
    "simulate_points",
]

# Each module is imported on first use, so that --help waits for none of them.
_MODULES = {
    "api.bodies": ["find_bodies"],
    "api.flex": ["find_flex"],
    "api.classifier": ["InvariantClass2D"],
    "errors": ["EmbeddingWarning", "InputError"],
    "api.estimator": ["InvariantEmbedding"],
    "api.invariants": ["align", "bispectrum"],
    "io.inputs.particles": ["read_particles"],
    "api.maps": ["make_maps"],
    "api.matrices": ["distance_matrix", "graph_laplacian", "kernel_matrix"],
    "embedding.points.group": ["Group"],
    "simulate.point_sets": ["simulate_points"],
    "simulate.projections": ["simulate_images"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
