"""Pretrained speech encoders as features. ``transformers`` is imported on first use."""
