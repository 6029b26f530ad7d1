"""Learners that follow recorded choices, in float64. ``learner.py`` says what each one's module offers."""
