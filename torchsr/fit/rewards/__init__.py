"""What the options that a subject did not choose would have paid, in a task that is no maze."""
