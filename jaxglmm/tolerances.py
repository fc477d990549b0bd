"""The tolerances that decide what a fit reports, each with its unit and its decision.

None depends on the data's units or origin. The units:

    s.e.      standard errors of the estimates
    units     `Scales.units`, a large but plausible change in each parameter
    scaled    an eigenvalue of the information, after its diagonal is scaled to one
    loglik    log-likelihood

What only tunes one routine, such as a limit on its steps, stands beside that routine.
"""

# --- How exactly things are computed

ROOT = 1e-6  # s.e., times the root of the number of rows: a fit this near the score's root has converged
EXACT = 1e-8  # s.e.: for a score that is differenced or differentiated, and for a solve with no other goal
NEGLIGIBLE = 1e-3  # s.e.: a smaller move changes no estimate, as when nodes are added or one is set to zero
CLOSE = 0.05  # s.e.: from here one or two steps reach the root, so a cheap solver or method can hand over
ROUGH = 0.1  # s.e.: for starting values, and for the score of a step far from the root
INNER_SHARE = 0.01  # of the error allowed in a result, for one on which it rests: a step's score, or its mode
SAFE_SHARE = 0.1  # of a tolerance, for the error of what is tested against it
ROUNDING = 1e-10  # relative: an eigenvalue, or a change in a long sum, that is this small counts as zero
COLLINEAR = 1e-7  # the share of a column's length that others leave unexplained, below which it is aliased
STALLED_RATIO = 0.9  # an iteration that shrinks its error by less than this factor has stalled

# --- Random error, from probes, draws and chains

RANDOM_ERROR = 0.03  # s.e.: the most that they may add to an estimate, which is a thousandth of its variance
ERROR_OF_AN_ERROR = 0.01  # relative: the most that they, or a closed form, may add to a standard error
STALE_NOISE = 0.25  # units: after theta has moved this far, the iterative solver's noise is measured again

# --- Which of two points is higher

LEVEL = 1e-4  # loglik: along a direction that changes it by less, the likelihood is level
SETTLED_LOGLIK = 2e-4  # loglik: nodes are added until more would change it by less
HIGHER = 5e-4  # loglik: another maximum must gain this much, which is above the error of those nodes
LOGLIK_NOISE = 1e-3  # loglik: a step's smaller gain is measured by the scores at its ends
METHOD_GAP = 1.0  # loglik: the same between two roots of a method that maximises no likelihood
PROBED_GAIN = 5.0  # loglik: the same under the iterative solver, whose log-likelihood is noisy
FAR_HIGHER = 10.0  # loglik: more than a spike of Laplace's or a rough estimate of a peak can explain

# --- When other maxima are looked for

SEARCH_SECONDS = 20.0  # predicted: the budget for runs from other starts
WEAK_SD = 4.0  # s.e.: a standard deviation this near zero has its variance within two s.e. of zero
VAGUE_LOG = 1 / 3  # a log or logit with a larger standard error has a likelihood that is far from quadratic
LARGE_VARIANCE = 25.0  # times its rough guess: beyond it, Laplace's likelihood often has spurious peaks
OTHER_UNITS = 100.0  # a ratio of scales: an earlier fit that differs by more is no use as a start

# --- Boundaries and limits

SINGULAR = 1e-8  # relative: a covariance matrix with a smaller eigenvalue is reported as singular
ZERO_PARAMETER = 0.01  # units: a structure's parameter that is smaller may be set to zero
OFF_BOUNDARY = 0.1  # units: a singular matrix is a root of any score, so a warm start keeps this far off
AT_LIMIT = 2e-5  # loglik: a log or logit with less left to gain on its way to infinity is held there
RUNAWAY = 100.0  # units: a log, logit or standard deviation that has moved so far has no finite estimate
RUNAWAY_VARIANCE = 1e6  # times eta's squared scale: likewise, for the variance that the effects add to eta

# --- What the data do not determine

FLAT = 3e-5  # scaled: less is the noise of a Jacobian by differences, so the direction may be flat
WEAK_CURVATURE = 1e-3  # scaled: less may be an inflection or a limit, so the direction is walked along
INVOLVED = 0.01  # of a direction's largest move, in units: a parameter that moves less is not part of it
UNDETERMINED = 1e-3  # a quantity has no standard error if its gradient's cosine with a flat direction is more
OPEN_PREDICTION = 0.05  # s.e. of a prediction or mean: likewise, if one unit along it moves that by more

# --- A method's error. Each pair is in s.e. and relative, and an error counts only if it passes both

MATERIAL_ERROR = 0.1, 0.02  # the default then turns to a closer method
POOR_ERROR = 0.2, 0.1  # a method that was named then warns
QUADRATURE_FITS = 2e7  # rows x nodes, up to which the default may fit by quadrature
MONTE_CARLO_FITS = 30.0  # predicted seconds, up to which it may fit by monte_carlo
