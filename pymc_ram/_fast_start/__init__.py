"""What happens during tuning besides the adaptation rule itself."""
