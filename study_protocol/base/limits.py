"""The largest inputs that veilsurv accepts. Each is checked before memory is spent on it."""

MAX_ROWS = 5_000_000  # in one file or frame
MAX_FILE_BYTES = 2**31  # packed or unpacked
MAX_LINE = 2**24  # characters in one line of a text file
MAX_SHEET_CELLS = 50_000_000  # in the rectangle around a sheet's cells
MAX_SETTINGS_BYTES = 2**20  # a study, policy, card or invitation
MAX_COVARIATES = 100
MAX_CATEGORIES = 100  # of one covariate
MAX_COLUMNS = 500  # covariates after encoding
MAX_DESIGN_CELLS = 100_000_000  # rows times encoded columns
MAX_SOURCES = 50  # the most for which the encrypted sum cannot wrap
MAX_ARMS = 6  # with the control
MAX_ANALYSES = 100  # in one study, with the main one
MAX_TIMES = 1_000
MAX_GRID = 10_000
MAX_MESSAGE_BYTES = 2**26
MAX_NAME = 200  # characters in the name of a site, column or category

MIN_ARM = 5  # rows that an arm needs, one for each fold
FOLDS = 5
