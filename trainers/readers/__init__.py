"""Taking a user's files and tables, however they were saved."""
