from streamrx.outputs import annotations  # MOVED

KEY, BLANK, seal = annotations.SEAL, annotations.BLANK_SEAL, annotations.seal  # MOVED
