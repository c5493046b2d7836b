"""Results and checkpoints.

A file is written whole or not at all, and carries its format's version. Every release opens the
files of all earlier ones: tests/releases holds them. A checkpoint resumes only its own run.
"""
