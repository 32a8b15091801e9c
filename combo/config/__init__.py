"""The settings of every verb and method: each key's default, meaning and bounds, in one place.

``settings`` has the means to declare a key, and ``schemas`` finds the class of a verb or a method.
``verbs``, ``methods`` and ``paper_methods`` have those classes, and the other modules have the
groups of keys that they are made of. Nothing here imports torch or NumPy, so that ``--help``
answers at once.
"""
