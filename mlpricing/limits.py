"""Limits above real use. Input beyond one is refused at once, before it exhausts the machine."""

LEVELS = 2_000  # of one factor, after rare levels are pooled
FACTORS = 200
MATRIX_CELLS = 100_000
TRIALS = 10_000
FOLDS = 20
VARIANTS = 256  # of one grid
HORIZON = 1_000
YAML_BYTES = 1_000_000
YAML_DEPTH = 30
YAML_NODES = 100_000  # with every alias expanded
EXTENDED_FILES = 100
UNPACKED_BYTES = 200 * 10**9
WORKBOOK_BYTES = 2 * 10**9
