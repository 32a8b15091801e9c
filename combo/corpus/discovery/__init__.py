"""What lies below a corpus's root, and to which split each file belongs."""
