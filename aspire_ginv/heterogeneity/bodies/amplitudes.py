"""Each particle's amplitudes, from its image and the bodies' maps."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...runtime.threads import spans, thread_map
from ...volumes.lattice import Lattice
from ...volumes.sections import Sections, by_direction
from ..forward import Columns
from .densities import body_views
from .population import posterior_amplitudes, to_fine
from .scanning import Scan, scan_joint, tried_amplitudes
from .skeleton import Skeleton
from .views import in_frame_of, moved_poses, viewed_grid, views

_VIEWS = 1024  # at a time, which then stay in the cache


class AmplitudeEstimator:
    """A particle meets only the maps of its own half, so that the halves stay independent."""

    def __init__(
        self,
        lattice: Lattice,
        skeleton: Skeleton,
        mean: np.ndarray,
        densities: np.ndarray,
        shares: list[np.ndarray],
    ) -> None:
        self.lattice, self.skeleton, self.shares = lattice, skeleton, shares
        self.mean_grid = lattice.transform(mean[..., None])
        self._still = Columns(lattice, mean, np.zeros((*mean.shape, 0), np.float32))
        self._grids = [[viewed_grid(lattice, one) for one in half] for half in np.moveaxis(densities, -1, 0)]
        self._splines = [to_fine(joint) for joint in skeleton.joints]

    def estimate(
        self, sections: Sections, amplitudes: np.ndarray, halves: np.ndarray
    ) -> tuple[np.ndarray, list[Scan]]:
        """Posterior means of `(n, slots)` amplitudes, a slot at a time from these; and each slot's scan."""

        def estimate_rows(rows: np.ndarray) -> tuple[np.ndarray, list[Scan]]:
            return self._estimate(sections.take(rows), amplitudes[rows], self._grids[halves[rows[0]]])

        batches = list(self._batches(sections, halves))
        found, scans = zip(*thread_map(estimate_rows, batches))
        order = np.argsort(np.concatenate(batches))
        return np.concatenate(found)[order], [
            Scan(*np.concatenate(slot, axis=1)[:, order]) for slot in zip(*scans)
        ]

    def _batches(self, sections: Sections, halves: np.ndarray) -> Iterator[np.ndarray]:
        order = by_direction(sections.poses)
        length = max(8, _VIEWS // max(len(tried_amplitudes(joint)) for joint in self.skeleton.joints))
        for half in (0, 1):
            own = order[halves[order] == half]
            yield from (own[span] for span in spans(len(own), length))

    def _estimate(
        self, sections: Sections, amplitudes: np.ndarray, grids: list[np.ndarray]
    ) -> tuple[np.ndarray, list[Scan]]:
        lattice, skeleton, start, scans = self.lattice, self.skeleton, amplitudes.copy(), []
        # A scan is made in the frame of the first body, where the still columns lie.
        frame = skeleton.moves(amplitudes, 0)
        held, ramps = (
            in_frame_of(lattice, sections, frame),
            lattice.ramps(moved_poses(sections.poses, frame)[1]),
        )
        still, back = self._still.slices(held), np.linalg.inv(frame)
        parts = body_views(lattice, skeleton, grids, sections, amplitudes)
        total = sum(parts.values())
        for slot, (j, copy) in enumerate(skeleton.slots):
            joint = skeleton.joints[j]
            others, grid = total - parts[joint.body, copy], grids[joint.body]
            before, after = skeleton.around(amplitudes, joint.body, copy, slot)
            factors = back @ before, after
            scan = scan_joint(lattice, joint, grid, held, others * ramps, still, factors, start[:, slot])
            amplitudes[:, slot] = posterior_amplitudes(joint, scan.held @ self._splines[j], self.shares[j])
            scans.append(scan)
            if slot + 1 < len(skeleton.slots):
                cameras = sections.poses @ skeleton.moves(amplitudes, joint.body, copy)[:, :3]
                parts[joint.body, copy] = views(lattice, grid, cameras[:, None], sections.transfer)[:, 0]
                total = others + parts[joint.body, copy]
        return amplitudes, scans
