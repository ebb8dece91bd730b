"""The sizes past which input is refused. docs/reading.md lists them."""

COVARIATES = 2_000
LEVELS = 1_000_000  # of one covariate
COLUMNS = 20_000  # of a file
FIELD = 1_000_000  # characters
LINE = 16_000_000  # bytes
CELLS = 100_000_000  # of a spreadsheet, empty ones too
ROWS = 2**31 - 1  # in memory
