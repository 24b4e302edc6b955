"""The scikit-learn estimator."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ..embedding.pipeline import Job
from ..embedding.spaces import as_items
from ..errors import EmbeddingWarning, InputError
from ..io.inputs.relion.result_columns import is_result_column, result_columns
from ..io.inputs.stack import Stack
from ..report.warnings.gathering import diagnose
from ..report.warnings.motion import diagnose_motion
from ..runtime.checkpoints import Checkpoints
from ..settings import Settings
from ..workflows.analysis import analyse, check_motion, neighbours_in_state, place_others, reading_once
from .running import running

_OF_A_MOTION = (
    "motion_components_",
    "positions_",
    "position_errors_",
    "states_",
    "landscape_",
    "conditions_",
    "differences_",
    "subunits_",
    "counts_",
    "coupling_",
)


class InvariantEmbedding(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Spectral embedding that ignores a group, by default each image's in-plane rotation.

    `X` is `(n, L, L)` images, an ASPIRE `ImageSource`, the result of `read_particles`, or
    `(n, atoms, d)` point sets. With a `Group` or a feature map, it is any `(n, ...)` array.

    Args:
        kernel: "min", "integral", "bispectrum" (images), "gram" (points), "euclidean" (the control,
            which ignores nothing), or a function from `(n, ...)` items to `(n, ...)` invariant features.
        group: "so2" or "o2" for images, "so3", "o3" and so on for points, or a `Group`.
            The default allows rotations but not mirror images.
        n_components: coordinates. The default is 8, or fewer for a tiny stack.
        n_neighbors: neighbours of each item. The default is 30, or fewer for a small stack.
        epsilon: one bandwidth for all items, in units of squared distance. The default comes from the data.
        plain: the paper's Algorithm 1, with no denoising, centring or normalising, on a dense graph.
        size: images are Fourier-cropped to this many pixels. The default is 64.
        max_shift: the largest offset from the centre, in input pixels. The default is a tenth of the
            box, and 0 declares the particles centred.
        diameter: of the particle, in Å. Images are compared inside it. The default comes from the job's
            files or from the data.
        motion: ignore the viewing direction too, so that the coordinates are of the molecule's state.
            Poses come from the particles' table or the source's rotations, or else are found.
        mask: with `motion`, where to look for it: an MRC file, or a cubic [z, y, x] array over the box.
        symmetry: with `motion`, "Cn", "Dn", "T", "O" or "I", as in RELION. The default is the job's.
        find_poses: with `motion`, find the poses even if `X` has some.
        states: with `motion`, how many states to give. The default comes from the data.
        conditions: with `motion`, what to compare: a column, a regular expression for part of the
            micrographs' names, `(n,)` labels, or "none". The default is the optics groups, if 2 to 8.
        model: with `motion`, the path of a PDB or mmCIF file, which is docked in the map.
        focus: with `model`, the residues to make a mask round, as "A:986-995,B:ATP".
        quadrature: integrate over SO(3) on this many super-Fibonacci rotations, and not exactly.
        search: "exact", "approximate", or "auto" to choose by size.
        n_jobs: threads. None or -1 takes the CPUs that the process was given.
        random_state: an integer, which seeds every random sample and start.
        verbose: show progress bars.

    Attributes:
        embedding_: `(n, n_components)` float32. Each coordinate has a mean square of about 1.
        eigenvalues_: `(n_components,)` of the random-walk Laplacian, without the trivial 0.
        outlier_score_: `(n,)` in robust standard deviations.
        neighbors_: the arrays of neighbors.npz, by name.
        epsilon_: the bandwidth, or the median of the items' own. NaN with `motion`, which has none.
        motion_components_: with `motion`, how many modes stand above the noise; otherwise None.
        state_, state_probability_: with `motion`, `(n,)` each particle's state, from 1. Junk has NaN.
        positions_, position_errors_: with `motion`, `(n, motions)` its place along each, and the SD of that.
        states_, landscape_: with `motion`, the columns of states.csv and of landscape.csv, by name.
        conditions_, differences_: likewise of conditions.csv and differences.csv, or None.
        subunit_states_, changed_: where subunits have states, `(n, g)` each one's from 1, and `(n,)` how many
            are not in state 1; otherwise None.
        subunits_, counts_, coupling_: likewise the columns of subunits.csv, counts.csv and coupling.csv.
    """

    def __init__(
        self,
        kernel: Any = "min",
        *,
        group: Any = None,
        n_components: int | None = None,
        n_neighbors: int | None = None,
        epsilon: float | None = None,
        plain: bool = False,
        size: int | None = None,
        max_shift: float | None = None,
        diameter: float | None = None,
        motion: bool = False,
        mask: Any = None,
        symmetry: str | None = None,
        find_poses: bool = False,
        states: int | None = None,
        conditions: Any = None,
        model: Any = None,
        focus: str | None = None,
        quadrature: int | None = None,
        search: str = "auto",
        n_jobs: int | None = None,
        random_state: int | None = 0,
        verbose: bool = False,
    ) -> None:
        self.kernel = kernel
        self.group = group
        self.n_components = n_components
        self.n_neighbors = n_neighbors
        self.epsilon = epsilon
        self.plain = plain
        self.size = size
        self.max_shift = max_shift
        self.diameter = diameter
        self.motion = motion
        self.mask = mask
        self.symmetry = symmetry
        self.find_poses = find_poses
        self.states = states
        self.conditions = conditions
        self.model = model
        self.focus = focus
        self.quadrature = quadrature
        self.search = search
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> InvariantEmbedding:
        """Embed `X`. `y` is ignored."""
        shared = {
            name: value
            for name, value in self.get_params(deep=False).items()
            if name in Settings.__annotations__
        }
        self._settings = Settings(**shared, seed=self.random_state or 0)
        items = as_items(X, self._settings)
        with running(self.n_jobs, self.verbose):
            messages = (self._fit_motion if self.motion else self._fit_embedding)(
                items, getattr(items, "name", "X")
            )
        self.state_, self.state_probability_ = map(self._findings.get, ("state", "state_probability"))
        own = [values for name, values in self._findings.items() if name.startswith("subunit_")]
        self.subunit_states_, self.changed_ = (
            np.column_stack(own) if own else None,
            self._findings.get("changed"),
        )
        self._n_features_out = self.embedding_.shape[1]
        for message in messages:
            warnings.warn(message, EmbeddingWarning, stacklevel=2)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """`(n, n_components)` coordinates of `X`."""
        return self.fit(X).embedding_

    def transform(self, X: Any) -> np.ndarray:
        """Place new items among the fitted ones, by the Nyström extension."""
        check_is_fitted(self)
        with running(self.n_jobs, self.verbose):
            items = as_items(X, self._settings)
            if self._settings.motion:
                return place_others(self._fit, items)
            return self._placement.extend(self._space.measure(items)).astype(np.float32)

    def attach(self, source: Any) -> Any:
        """A copy of the fitted ASPIRE source, with the `_ginv` columns of particles.star in its metadata."""
        check_is_fitted(self)
        if not hasattr(source, "_metadata"):
            raise InputError(
                f"attach takes an ASPIRE source, not {type(source).__name__}. The rows of embedding_ are in "
                "the order of the particles, and `aspire-ginv embed` writes them into a STAR file."
            )
        if source.n != len(self.embedding_):
            raise InputError(
                f"The source has {source.n} images, and {len(self.embedding_)} were fitted. Give that one."
            )
        copy = source.update()
        copy._metadata = {name: old for name, old in copy._metadata.items() if not is_result_column(name[1:])}
        for name, values in result_columns(self.embedding_, self.outlier_score_, self._findings).items():
            copy._metadata[f"_{name}"] = values.copy()
        return copy

    def _fit_embedding(self, items: Stack | np.ndarray, name: str) -> list[str]:
        embedding = Job(items, self._settings, name).run(Checkpoints())
        placement = embedding.parts[0].placement
        assert placement is not None  # a Job refuses too few items
        self._space = embedding.space
        self._placement = placement
        self.neighbors_ = embedding.neighbour_table()
        self.embedding_, self.outlier_score_ = embedding.coordinates, embedding.outlier_score
        self.eigenvalues_, self.epsilon_ = placement.spectrum.eigenvalues, placement.epsilon
        self._findings: dict[str, np.ndarray] = {}
        for attribute in _OF_A_MOTION:
            setattr(self, attribute, None)
        return diagnose(embedding, items, self.symmetry)

    def _fit_motion(self, items: Stack | np.ndarray, name: str) -> list[str]:
        with reading_once(given := check_motion(items, self._settings, name)):
            analysis = analyse(given, Checkpoints())
            messages = diagnose_motion(analysis, given.stack)
        fit, self._findings, self.neighbors_ = analysis.fit, analysis.findings, neighbours_in_state(analysis)
        self._fit = fit if analysis.consensus.keeps_given_poses else None
        self.embedding_, self.outlier_score_ = analysis.placed.coordinates, analysis.outlier_score
        self.eigenvalues_, self.epsilon_ = fit.graph.eigenvalues, float("nan")
        self.motion_components_, places = fit.model.components, analysis.placed.findings[:, 2:]
        self.positions_, self.position_errors_ = places[:, ::2], places[:, 1::2]
        self.states_, self.landscape_ = fit.population.states, fit.population.landscape
        comparison = fit.population.comparison
        self.conditions_, self.differences_ = (
            comparison and comparison.shares,
            comparison and comparison.differences,
        )
        tables = fit.subunits.tables if fit.subunits else {}
        self.subunits_, self.counts_, self.coupling_ = map(tables.get, ("subunits", "counts", "coupling"))
        return messages
