"""The command line: a module for each verb, whose ``run`` function takes the verb's settings.

``main`` chooses the verb, ``overrides`` turns the other words into its settings, and ``help``
explains those.
"""
