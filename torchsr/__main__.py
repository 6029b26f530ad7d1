"""``python -m torchsr``: the command line, for a checkout that is not installed."""

from torchsr.trainers.cli.app import main

main()
