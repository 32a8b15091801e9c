"""The sequence criteria, their competitors, and the updates that they drive."""
