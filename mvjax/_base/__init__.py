"""Errors, input checks, messages, the progress bar, and small numerical helpers.

Nothing here knows of models, laws or noise. Whatever takes an array works on a traced one too. The
modules do not depend on a common state, so they are imported one by one.
"""
