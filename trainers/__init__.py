"""Training, the run folder, figures, reproductions and the command line."""
