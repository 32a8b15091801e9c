"""What Hydra needs to put a command together. The wheel ships it as ``combo.configs``.

A verb's file names its schema and its groups, a method's file names its function, and a file in
``paper/`` overlays that paper's model. The keys themselves, with their defaults and meanings, are
in ``combo.config``.
"""
