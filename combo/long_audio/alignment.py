"""The alignment of transcripts, which is in :mod:`combo.system.transcript_alignment`."""

from combo.system.system import System
from combo.system.transcript_alignment import TranscriptAlignment, tokens_of

__all__ = ["TranscriptAlignment", "align_transcripts", "tokens_of"]

align_transcripts = System.align
