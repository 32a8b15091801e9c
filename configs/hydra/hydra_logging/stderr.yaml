# Hydra's own messages, such as the jobs of a sweep. Only results go to stdout.
version: 1
handlers:
  console:
    class: logging.StreamHandler
    stream: ext://sys.stderr
loggers:
  hydra:
    level: INFO
    handlers: [console]
root: null
disable_existing_loggers: false
