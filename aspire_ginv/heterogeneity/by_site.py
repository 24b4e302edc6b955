"""With a small mask and no symmetry: the whole molecule gives the junk, and a box of its own the modes."""

from __future__ import annotations

import numpy as np

from ..io.inputs.subtraction import is_subtracted
from ..poses.consensus import Consensus
from ..runtime.checkpoints import Checkpoints
from ..runtime.progress import stage
from .analysis import SAMPLE_BYTES
from .localized.learning import LocalBox, LocalModel, learn_locally, local_box
from .modes.folds import FoldModes
from .modes.learning import Learner
from .modes.model import MotionModel
from .modes.seeking import first_sample, fit_rigid_without_junk
from .states.crossfit import CrossFit
from .states.structure import Structure

_STILL_ROWS = 2000  # for coordinates that are only noise


def box_for_focus(consensus: Consensus) -> LocalBox | None:
    """Under a symmetry it is the subunits that are learnt at a finer resolution."""
    if consensus.focus is None or len(consensus.group) > 1 or consensus.ctf_failed:
        return None
    if is_subtracted(consensus.posed.stack):
        return None
    return local_box(consensus.window, consensus.posed, consensus.focus)


def learn_site(
    consensus: Consensus, box: LocalBox, checkpoints: Checkpoints
) -> tuple[MotionModel, CrossFit, LocalModel | None]:
    """As `learn_model`, but the modes are a coarse copy of the local model's, if anything varies."""
    window, posed, seed, focus = (
        consensus.window,
        consensus.posed,
        consensus.input.settings.seed,
        consensus.focus,
    )
    assert focus is not None
    rng, support = np.random.default_rng(seed), window.support
    rows = consensus.input.sample(int(SAMPLE_BYTES / (12 * window.lattice.count)), consensus.used)
    with stage("read"):
        sections = posed.read(window, rows)
    owners, blocks = (
        np.unique(each[rows], return_inverse=True)[1] for each in (consensus.owners, consensus.blocks)
    )
    with stage("modes"):
        sample, mean, noise = first_sample(
            window, sections, owners, blocks, consensus.search is not None, rng
        )
        sample.conditions = None if posed.conditions is None else posed.conditions[rows]
        learner = Learner(sample, mean, support, support, checkpoints)
        fit_rigid_without_junk(learner)
    if found := learn_locally(box, posed.take(rows), sample, focus, seed, checkpoints.within("local")):
        local, crossfit = found
        modes, strengths = local.modes_beside(window, learner.mean), crossfit.strengths
    else:
        learner.add_modes(1, rng)
        local, modes, strengths = None, learner.modes, np.zeros(1)
        some = sample.once_each(np.arange(len(rows)))[:: -(-len(rows) // _STILL_ROWS)]
        folds = FoldModes(sample, learner.mean, modes, support, learner.normal)
        crossfit = CrossFit(
            some, folds.likelihoods(some, consensus.group), 1.0, np.eye(1), Structure.still(1)
        )
    variances = sample.prior.variances, np.ones(())
    model = MotionModel(
        window, noise, learner.junk, learner.mean, modes, *variances, strengths, modes[..., :0]
    )
    return model, crossfit._replace(rows=rows[crossfit.rows]), local
