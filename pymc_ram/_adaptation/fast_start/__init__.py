"""The fast start: what helps the paper's rule to find S. `schedule` says what runs when."""
