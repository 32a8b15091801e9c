# Downloaded, unless root holds it.
name: an4
