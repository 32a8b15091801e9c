"""The experiment of each method, in one short file that ``combo train method=NAME`` runs.

A method is a function ``run(experiment, config)``, which trains models and evaluates them by
calling the ``Experiment``. The algorithms themselves lie in ``training`` and ``papers``. To try an
idea, copy the nearest file: ``docs/extending.md`` shows how to run it.
"""
