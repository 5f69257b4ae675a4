"""What a chain learns. Each file holds one `Learner`."""
