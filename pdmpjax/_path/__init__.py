"""What happens on one path. The loops only drive these pure functions."""
