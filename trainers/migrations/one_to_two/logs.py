"""TensorBoard's logs, which carry no format."""

# 765cd15 did not mark these as curves by iteration, from before the first step.
UNMARKED_CURVES = ("em/", "wake_sleep/")
