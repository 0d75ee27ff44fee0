"""The two loops: over jumps for one path, and over solver steps for many."""
