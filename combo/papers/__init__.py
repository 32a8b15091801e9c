"""The parts that each paper brings, one folder for each. ``methods`` has their experiments."""
