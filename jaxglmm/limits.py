"""Stated limits, well above real use. Past one comes a quick refusal and not a hang."""

MAX_FORMULA_LENGTH = 20_000  # characters
MAX_NESTING = 100  # brackets, or operations within one expression
MAX_TERMS = 5_000  # after expanding `*`, `/` and `^`, counting repeats
MAX_INTERACTION_ORDER = 10  # variables in one term
MAX_BASIS_SIZE = 100  # degree, df or knots of a polynomial or spline
MAX_COLUMNS = 2_000  # of one model matrix
MAX_MATRIX_CELLS = 500_000_000  # of one model matrix, one group's part of Z or one simulation: 4 GB
MAX_DIMENSIONS = 500  # effects for each level of a group, or visits of a subject
MAX_CATEGORIES = 200  # of an ordinal response
MAX_SIMULATED_ROWS = 50_000_000  # that one response's frequency weights may stand for, in a bootstrap
MAX_SAVED_BYTES = 16_000_000_000  # of a saved fit, unpacked
MAX_SAVED_TEXT_BYTES = 500_000_000  # of its JSON, which holds the labels that are not numbers
MAX_SAVED_ARRAYS = 20_000
MAX_GENERATIONS = 1_000  # of a pedigree
MAX_PREDICTORS = 12  # of one response; a row costs about the fifth power of their number
MAX_GRID_ROWS = 200_000  # combinations of levels behind marginal means
LOG_OFFSET_RANGE = 25.0  # exposures that differ by more than 10^10 were probably not logged
