"""How large a model file may be. Each limit is checked before any costly work."""

MAX_CHARACTERS = 65_536
MAX_NESTING = 32
# Levels of a formula's tree, which Python walks by recursion.
MAX_HEIGHT = 8 * MAX_NESTING
# A longer word is not tried as a product of names.
MAX_RUN_OF_NAMES = 40
MAX_STATES = 128
MAX_PARAMETERS = 1_000
MAX_DEFINITIONS = 1_000
MAX_NOISES = 128
MAX_EQUILIBRIA = 64
# Errors, and notes, that are listed. More than this means that the file is no model file.
MAX_FINDINGS = 100
# Names, numbers and operations in a set of formulas once every definition is written out in full.
# A compiler may do just that, so a short chain of definitions could otherwise stall it.
MAX_EXPANDED_SIZE = 100_000
# Definitions that are followed along orbits, each of which adds variables to an atlas. Any more are
# left out, and are no fault.
MAX_OBSERVABLES = 32
