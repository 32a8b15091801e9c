"""Settings of ``combo fuse``."""

from combo.fusion.config import FileFusionConfig

FuseConfig = FileFusionConfig
