"""Worker processes for the user's Python, and the guards that let a run survive a fork, crash or hang."""
