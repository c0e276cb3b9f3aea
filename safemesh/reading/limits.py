"""How large a network may be. Each limit is far above real use, and is checked before the work."""

FILE_BYTES = 32 * 2**20
IMPORT_BYTES = 512 * 2**20
"""For a .mat or .npz file, also when unpacked."""
NESTING = 32
AGENTS = 4096
STATES = 256
"""For one agent; also its inputs, and its disturbances."""
CONSTRAINTS = 4096
"""For one agent, on states and on inputs alike."""
VERTICES = 4096
DELAY_STEPS = 100
NAME_CHARACTERS = 200
EXPRESSION_CHARACTERS = 100_000
MODEL_ENTRIES = 50_000_000
"""Numbers in all the agents' matrices, which are stored once more for each uncertain parameter."""
GLOBAL_NONZEROS = 2_000_000
"""In one global matrix that is to be split into agents."""
