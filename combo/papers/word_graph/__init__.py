"""Kosaka, Goto, Ito and Kato, "Lecture speech recognition by combining word graphs of various
acoustic models"."""
