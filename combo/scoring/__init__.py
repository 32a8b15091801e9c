"""Error rates and hypothesis files."""
