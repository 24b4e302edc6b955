"""The thresholds that decide a finding, each with its meaning and reason. `run.json` records them.

A name that ends in `_Z` counts standard errors, and one in `_SDS` standard deviations.
"""

# Junk
OUTLIER_SDS = 5.0  # robust, in contrast or residual power: one ordinary particle in a million passes
FAINT_CLUSTER_Z = 4.0  # of the counts that set a cluster of low contrast apart from the rest
ALIGNED_NOISE_SDS = 8.0  # of contrast: the best of 10⁹ poses fits noise at 6.4, and real ice at a little more
MIN_STATE_POWER = 0.05  # of the molecule's: a fainter cluster could not have been aligned

# Modes
MODE_Z = 4.0  # of a mode's held-out variance: one false mode in some thousands of runs
RARE_STATE_Z = 4.5  # of a template's tail, which the best of all templates seldom reaches in noise
MIN_MODE_STRENGTH = 0.01  # of the noise variance: a weaker mode tells nothing of any particle
MIN_SCATTER_VARIANCE = 0.05  # of the noise variance: less scatter within the states gets no mode
MIN_REFIT_GAIN = 0.03  # of the log likelihood: a smaller gain moves hardly any particle to another state

# Signal subtraction
KEPT_DENSITY_POWER = 0.2  # of a map's typical local power: its outline, which holds some 95% of it
MIN_SHARE_INSIDE = 0.7  # of a mode, in that outline. A thin remnant has up to 0.55, and a motion 0.85 or more
MOST_EXPLAINED_VARIANCE = 0.5  # of a real mode outside, by errors of pose and contrast. A remnant has most
UNEXPLAINED_Z = 4.0  # by which that correlation must fall short of 1
MIN_STRENGTH_OUTSIDE = 0.6  # of such a mode, over the strongest remnant's. Spare remnants have a quarter

# Views
BETWEEN_VIEWS_Z = 6.0  # of a mode's variance between views, whose chi-square has a long tail
MIN_VARIANCE_BETWEEN_VIEWS = 0.05  # of the strongest mode's: errors of the mean give up to a fifth of that
CROWDED_DENSITY = 3.0  # times that of even views: there one view outweighs all others in its Fourier plane
MOST_CROWDED_SHARE = 0.5  # of the particles: with more there, a state may hide in a view of its own

# States
MIN_STATE_PARTICLES = 15  # a smaller cluster is likelier a few odd images than a state
GAP_LOG_RATIO = 8.0  # of likelihoods, against one peak. A uniform density passes 6 about once in a thousand
GAP_NOISE_FACTOR = 1.1  # the noise is divided by this in that test, since overstated noise sharpens any edge
COMPOSITIONAL_OCCUPANCY = 0.33  # halfway from a motion's 0 to the two thirds that a loss gives through noise
COMPOSITIONAL_SKEW = (
    0.8  # a motion has up to 0.3, the bend of a blob's path 0.7, and a buried helix's loss 0.98
)
MATE_MISFIT = (
    0.4  # of a state's variance that noisy modes may miss at a symmetry mate. A half is another state
)
ASYMMETRIC_VARIANCE = 0.25  # of the modes' signal: if more differs between mates, the symmetry is broken

# Motions
MOTION_Z = 5.0  # of the variance within the states, for the largest among some twenty
MODEL_ERROR_VARIANCE = 0.01  # of a change's variance, which errors of pose and contrast leave as scatter
PATH_RESIDUAL_VARIANCE = 0.1  # of a motion's variance, which its path may leave in the same part of the map
MIN_SHARE_IN_WIDE_STATES = 0.5  # most particles must lie in wide states for a path to be laid through those
MIN_RING_POINTS = 5  # four points at the corners of a surface would pass for a ring
MAX_RING_LINKS = 1.4  # for each point: a ring has one, and a surface, which can seem hollow, up to two
MIN_BEND_VARIANCE = 0.25  # of the noise variance: a path that extends less in a direction shows no bend there

# States along a motion
VALLEY_KT = 0.5  # a shallower valley is no barrier
STRAIGHT_VALLEY_KT = 1.3  # a path that shows no bend may be a whole cosine, whose ends alone make 0.8 kT
VALLEY_Z = 3.0  # of a valley's depth, since every dip of a landscape is tried
FORESHORTENED_SHARE = 0.4  # of a path, over its count of modes: they see each end shortened, as cosines do

MIN_RIGID_EXPLAINED = 0.65  # of two states' difference. Density that comes or goes reaches a half at most

# Subunits
MIN_SUBUNIT_PARTICLES = 500  # fewer give a mean map at the subunits' resolution that is mostly noise
SITE_Z = 5.0  # of the variance at a place, which the highest of some thousands seldom reaches in noise
MIN_SUBUNIT_STRENGTH = 0.1  # of the noise variance: a weaker mode could not tell two states from a Gaussian
MIN_SUBUNIT_SCATTER = 0.25  # of the noise variance: less scatter within a subunit's states gets no mode
MOST_SUBUNIT_STATES = 4  # more clusters than this are likelier to be pieces of a motion
SUBUNIT_STATE_WIDTH = 0.17  # a state's SD over the distance to the next. Pieces of an even range have 0.29
SUBUNIT_END_SHARE = 0.6  # of a compositional change's range, between its states. A short step is of a motion
LINKED_SITES = 0.3  # the correlation of two sites, beyond what overlap in projection gives
MIN_MIXED_PATTERNS = 0.1  # of the share that chance gives: with fewer, the whole molecule switches as one
COMMON_ERROR_Z = 2.5  # of an error that a particle's subunits share, beyond which it is fitted
MIN_COUPLING_KT = 0.05  # errors of the modes can feign a weaker one, which is given but not claimed

# Displacement fields
FIELD_Z = 4.0  # of the log likelihood that one half's field adds in the other half
MIN_FIELD_STRENGTH = 0.1  # of the noise variance: an error in the noise's own level can feign less
MIN_FURTHER_FIELD_STRENGTH = 1.5  # beyond the modes' count. Real rigid particles have feigned nearly 1
MIN_FIELD_SHARE = 0.03  # of the strongest field's strength, whose own errors leave about 0.01
MIN_FSC_LEAD = 0.01  # in the mean FSC of the moving parts, for a bend or rigid bodies to be called the better

# Residues
MIN_DENSITY_CHANGE = 0.25  # of a residue's density: a state that is only blurrier differs by less
RESIDUE_CHANGE_SDS = 6.0  # robust, over all residues. Those of a surface are twice as noisy as the rest

# Intervals and conditions
MIN_MICROGRAPHS = 10  # in a condition: the variance between fewer is not known to a half
DIFFERENCE_P = 0.01  # that any of a run's differences between equal conditions is claimed


def recorded_thresholds() -> dict[str, float]:
    return {name.lower(): float(value) for name, value in globals().items() if name.isupper()}
