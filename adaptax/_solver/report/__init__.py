"""What a solve tells its user: the result, its message, the history and the progress bar."""
