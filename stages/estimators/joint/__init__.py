"""The `joint` estimator: least squares on each tone, then smoothing across tones."""
