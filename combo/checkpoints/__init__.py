"""Opening checkpoints of any format, and giving one new words."""
