"""Every tolerance of estimation, with its reason.

None depends on the data's units or origin. Each is in one of these:

    s.e.      standard errors of the estimates
    s.d.      posterior standard deviations of the effects
    units     `Scales.units`, a large but plausible change in each parameter
    scaled    information with its diagonal scaled to one
    loglik    log-likelihood

Sizes that only trade time against memory, such as the width of a tile, stand beside their code.
"""

# --- When a fit has converged

ROOT = 1e-6  # s.e. per root row: standard errors shrink as rows grow, and rounding error does not
TRACED_ROOT = 1e-8  # the same inside jit, where derivatives gain from one more Newton step
LEAD_ROOT = 0.02  # the same for a cheap stage that only leads up to the method
LEAD_ITERATIONS = 25  # a leading stage that needs more has gone astray
ITERATIONS, PLAIN_EM_ITERATIONS = 200, 10_000  # EM's convergence is linear, and often slow
SADDLE = -1e-4  # scaled curvature that differences of the score cannot give by error
STABLE = 1e-3  # the least rate, against the information, at which EM must approach a root

# --- How exactly each E step is taken

SCORE_SHARE = 0.01  # of the distance to the root, so that a score's error cannot spoil its step
COARSEST_SCORE = 0.1  # s.e., however far away the root is
ROOT_SCORE_SHARE = 0.1  # of the tolerance, so that a score's error cannot fake a root
EXACT_SCORE = 1e-8  # s.e., for a score that is to be differenced or differentiated
MODE_SHARE = 0.01  # of the score's accuracy, since the score sums the errors of many effects

# --- The mode of the effects

MODE_STEPS, CONJUGATE_STEPS = 200, 100  # far more than any smooth posterior needs
MODE_REACH = 2.0  # prior s.d.; as far as a quadratic describes a likelihood of several predictors
MODE_SEARCHES = 3  # from no effects, whose weights can be too far off for one preconditioner to serve
MODE_ROUNDING = 1e-12  # relative, of the log density
MODE_CLOSE = 0.01  # s.d.; from here a step is safe, and rounding may hide its gain
MODE_STALLED = 1e-5  # s.d.; a gradient this small that no longer shrinks is rounding error
STALLED_RATIO = 0.9  # of one distance to the one before, above which it no longer shrinks

# --- The iterative solver

SOLVE_SHARE = 0.1  # of the score's accuracy, over the root of the number of effects, whose errors may add up
SOLVE_RANGE = 1e-14, 1e-2  # relative, of a solve's residual: rounding error, and what a first step needs
PROBE_SLACK = 30.0  # times that, for probes alone: the error of their solves enters squared
USUAL_SOLVE = 1e-8  # the same where no score sets it, as for a prediction's variance
SOLVE_STEPS = 5000  # of conjugate gradients; enough for a condition number of 100,000
APPROACH = 0.05  # s.e.; from here the final solver needs one or two steps
PROBE_SCORE = 0.1  # s.e.; asked of the scores that measure the noise, whose error is then far less
MOST_PROBE_ERROR = 0.03  # s.e.; it adds a thousandth to the variance of an estimate
PROBE_ERROR, TILT_ERROR = 0.015, 0.025  # s.e.; the aims, where that noise is measured roughly and well
EFFECT_ERROR = 0.01  # relative, of a typical effect's standard error
PROBE_SLOPE = 0.005  # units; the noise of a variance or dispersion, and so roughly that of its standard error
STALE_NOISE, PILOTS = 0.25, 3  # units that theta may move before the noise is measured again, and how often
NEAR_BOUNDARY = (
    0.5  # s.e.; a standard deviation this near zero has too little noise to show that of its square
)
PROBED_GAIN = 5.0  # loglik; a smaller gain may be the probes' noise, and is measured by the scores

# --- Steps

LEAST_CURVATURE = 1e-10  # scaled; keeps a step along a flat direction finite
LONGEST_LOG_STEP = 2.0  # a longer one changes a dispersion out of all recognition
LONGEST_STRUCTURE_STEP = 0.7  # relative; under one, so that no standard deviation lands on its root at zero
BACKTRACKS = 8  # each at least halves a step
SUFFICIENT_GAIN = 1e-4  # Armijo's share of the gain that the slope promises
LOGLIK_NOISE = 1e-3  # loglik; a smaller gain is measured better by the scores at a step's two ends
LOGLIK_ROUNDING = 1e-10  # relative, of a sum over many rows
SADDLE_GAIN = 1e-8  # loglik; above rounding, so that a step off a saddle is real
PATIENCE = 6  # steps in which the distance should fall tenfold, or the Jacobian is measured
STALE_INFORMATION = 0.02  # relative change in theta after which the information is computed again
STALE_SECANTS = 0.5  # and after which earlier secants say nothing
SMALL_PIVOT = 0.5  # relative to the loadings after it; below it they move on arcs, and steps crawl
SLIGHT_LOADING = 1e-4  # as good as zero, so no cause for a rotation
M_STEP_ITERATIONS = 25  # of L-BFGS, for a structure with no closed form; the next M step goes on from there

# --- Boundaries and limits

EIGENVALUE_FLOOR = 1e-14  # relative; moves no estimate, and keeps the gradient in a singular G defined
TRACED_RIDGE = 1e-10  # relative; the same for second derivatives, which divide by it twice
INDEFINITE = -1e-10  # relative eigenvalue of G beyond rounding
SINGULAR = 1e-8  # relative eigenvalue of G: a standard deviation of a ten-thousandth
SINGULAR_LEVELS = 1e-6  # the least share of a level's variance left by the others, for an exact inverse
ROUNDING = 1e-10  # relative eigenvalue of a level covariance that counts as zero
ZERO_ESTIMATE = 1e-3  # s.e.; a structure's parameter this near zero is tried at zero
ZERO_PARAMETER = 0.01  # units; but only one that is small as well
AT_LIMIT = 2e-5  # loglik left to gain, below which a log or logit on its way to infinity is held
SPENT_ROWS = 1e-4, 0.1  # the range, by the fit's tolerance, of the pull of all rows that predict perfectly
SEPARATED = 1e-10  # a singular value of X in the other rows; X itself has none below 1e-8, and rounding 1e-15

# --- What the data do not determine

FLAT = 3e-5  # scaled; the noise of a Jacobian by differences, at a root that is only within tolerance
FLAT_IN_UNITS = 0.1  # and per squared unit: strong correlations pass the test above, but not this one
WEAK = 1e-3  # scaled; ten times what is left of the curvature where a fit stops short of an inflection
SHALLOW = 0.05  # scaled; information from a few steps back cannot tell this from flat
LEVEL = 1e-4  # loglik; a probe that changes it by less has found nothing. Well above AT_LIMIT
PROBE_STRIDE = 2.0  # units; short enough not to step over a maximum
SHORT_PROBES = 0.5, 0.125  # units; a rise of third order soon gives way to a fall of fourth
WEAK_SD = 4.0  # standard errors of the root of an s.d., so that the s.d. is within two of zero
OTHER_CORRELATIONS = -3.0, -1.2, 0.5, 2.0  # spread over an angle's circle, and over the logs of a range
PROBE_OVERSHOOT = 10.0  # units past the usual start, since that may lie where the likelihood is level too
ESCAPES = 5  # from points that only looked like maxima, before a fit gives up
INVOLVED = 0.01  # of a direction's largest move, in units; less is noise
OPEN_PREDICTION = 0.05  # its s.e., per unit along a flat direction; near a limit it moves by far less
UNDETERMINED = 1e-3  # the cosine between a quantity's gradient and a flat direction; less is noise

# --- Standard errors

DIFFERENCE_STEP = 1e-4  # s.e.; the root of EXACT_SCORE, which balances truncation against noise
MANY_COEFFICIENTS = 40  # with fewer, an E step for each costs little more than checking a closed form
CHECKED_DIRECTIONS = 8  # random ones, which understate an error threefold in about one case in 1,000
GUESSED_INFORMATION = 0.02  # relative, in the worst direction: 1% of a standard error, and far less of most
NEGLIGIBLE_TERM = 0.01  # s.e.; a smooth term that moves the estimates less barely moves their information

# --- Runaways

RUNAWAY_LOG = 100.0  # units; far beyond where any likelihood levels out
RUNAWAY_FREE = 1000.0  # units; only words the failure of a fit that has not converged anyway
GROWN = 10.0  # times its rough guess, before a variance is worth testing against the next two
RUNAWAY_VARIANCE = 1e6  # that the estimates add to eta, in its own squared scale
RUNAWAY_EXPANSION = 100.0  # the same for an expansion, whose corrections then dwarf what they correct
VANISHED_SD = 5e-5  # of its start; a residual standard deviation that has fallen so far is on its way to zero
VANISHED_ERRORS = 1e-6  # the same for a relative eigenvalue of R, where steps stall sooner

# --- Other starts

LARGE_VARIANCE = 25.0  # scaled; beyond it the Laplace likelihood often has peaks of its own
SEARCH_SECONDS = 20.0
METHOD_GAP = 1.0
VAGUE_LOG = 1 / 3  # the s.e. of a log or logit, from which its likelihood is far from quadratic
STEEP_START = 2.0  # in a log or logit, for each standard deviation of a covariate
WIDER_START = 3.0  # times the usual start's standard deviations
HIGHER = 5e-4  # loglik; above the error of any method's nodes
FAR_HIGHER = 10.0  # loglik; more than a run gains on a spike of Laplace's before it sticks
CONVEX_ROW = 1e-6  # a negative weight, relative to the largest, that is no rounding error
OFF_BOUNDARY = 0.1  # units; a singular matrix is a root of any score, so a warm start keeps this far off
OTHER_UNITS = 100.0  # the ratio of scales at which an earlier fit is a worse start than the usual one

# --- Draws and nodes

DRAW_ERROR = 0.004  # s.e.; a fifth of the 2% that the variance correction's draws may move an estimate
STALE_PILOT = 0.15  # relative change in theta after which the draws' scatter is measured again
DIAGONAL_NUDGE = 1e-4  # of W; the difference quotient of V is then good to about five digits
AXES_RIDGE = 1e-10  # relative; keeps the nodes' axes apart under a singular matrix, well above rounding
SETTLED_LOGLIK = 2e-4  # loglik; what a finer rule may still change, a fifth of the last digit that peers show
SETTLED_ESTIMATES = 1e-3  # s.e.; likewise
SLACK_BEFORE_ROOT = 100.0  # times those two; a rule that is this close leads to the root of a finer one
SETTLED_MOMENTS = 2e-3  # s.d.; likewise, for all of ep's moments together
SWEEPS = 300  # of ep; enough for the most damped that still settle
LEAST_DAMPING = 0.01  # sweeps that need more damping oscillate
SWEEP_ROUNDING = 1e-7  # s.d.; a mismatch this small that no longer shrinks is rounding error
LINEAR_FIXED_POINT = 1e-10  # relative, of the derivative of ep's sites

# --- Markov chains

MONTE_CARLO_ERROR = 0.03  # s.e.; it adds a thousandth to the variance of an estimate
STANDARD_ERROR_ERROR = 0.01  # relative, so that a standard error is seldom 2% off
CHANCE_MOVE = 2.0  # Monte Carlo errors by which a root may lie off its anchor, beyond that tolerance
CHANCE_SCORE = 3.0  # Monte Carlo errors beyond which the sign of a score is certain
CORRECTION_RADIUS = 8.0  # s.e.; leaves the correction as it is near its anchor, and bounds it far away
INSIDE_BOUNDARY = 0.2  # s.e. of a variance; a nearer anchor is noisier, and a further one is less like it
STENCIL_STEP = 1e-3  # s.e.; longer than DIFFERENCE_STEP, since the base's truncation error cancels most of it
NEW_DIRECTION = 1e-7  # relative singular value of the changes in G, above rounding error
LEAST_ACCEPTANCE = 0.65  # of the worst block; the rate at which Hamiltonian Monte Carlo is most efficient
R_HAT = 1.05  # of the worst effect; each chain is then worth ten independent draws, and has left its start

# --- When an approximation looks poor, where its error cannot be measured

POOR_SIZE = 0.3  # s.d., from the effects' mode to their mean
NEARLY_NORMAL = 0.15  # s.d. of that due to each effect's own skew; the rest is harmless with many rows
POOR_BIAS = 0.2  # relative, of a variance
MATERIAL_BIAS = 0.2  # s.e.; a smaller bias does not count, however large in proportion

# --- Starting values, from a GLM

GLM_STEPS, GLM_HALVINGS = 60, 40  # enough to cross the range of a float
GLM_ROOT = 0.1  # s.e.; the effects will move the estimates by more
GLM_REACH = 0.5  # units; a dispersion that took up the effects' variance could trap the fit
EXACT_FIT = 1e-26  # relative variance of residuals that are only rounding error
# The share of a response's scale squared that one variance may start with. A family's parameters can
# stand in for the effects and make a variance of zero a local maximum, so then the least is higher.
LEAST_SHARE, LEAST_CONTESTED_SHARE, MOST_SHARE = 0.02, 0.25, 2.0
MOST_TOTAL_SHARE = 0.9  # of a normal response's variance, so that some is left for its errors
COLLINEAR_EFFECTS = 1e-7  # as for aliased columns of X

# --- The search inside a trace

SHORTEST_SHARE = 1e-6  # of a Newton step; if none longer gains, the search is stuck
RUNAWAY_SD = 100.0  # times its rough guess; a standard deviation that is flat out there has run away

# --- A method's error, measured against a closer one. Each pair must be passed together

MATERIAL_ERROR = 0.1, 0.02  # s.e. and relative; the default keeps an answer that is within either
POOR_ERROR = 0.2, 0.1  # the same for the warning of a method that was named
NEAR_MISS = 0.8  # of the material error; one Newton step may understate a move by that much
ROUGH_NEAR_MISS = 0.4  # the same without the measured Jacobian
# Bounds on a method's error, as multiples of the expansion's terms of second order: for one that leaves
# them out, and for one that keeps them. In simulations of one factor, no material error passed these.
ERROR_PER_OMITTED_TERM, ERROR_PER_KEPT_TERM = 2.5, 1.2
ERROR_PER_SMALL_TERM, ERROR_GROWTH = (
    1.3,
    10.0,
)  # a + b term, if that is less: higher orders fade as its square
QUADRATURE_JUDGES = 2e6  # rows x nodes, up to which one E step of quadrature costs little
QUADRATURE_FITS = 2e7  # and up to which the default fits by it
MONTE_CARLO_FITS = 30.0  # estimated seconds, up to which the default fits by it
JUDGING_SCORE = 0.05  # s.e.; the error that is left after the sweep that reaches this is far smaller
