"""The settings of every verb and method: each key's default, meaning and bounds, in one place.

``settings`` has the means to declare a key, and ``schemas`` finds the class of a verb or a method.
``verbs``, ``methods`` and ``paper_methods`` have those classes, and the other modules have the
groups of keys that they are made of. ``overrides`` and ``composing`` turn the words of a command
into settings, and ``resolved`` writes those of a run to a file. Nothing here imports torch or
NumPy, so that ``--help`` answers at once.
"""
