"""The empirical measure `mu`, with one file for each way to interact.

Users see `Measure`. The package sees the `Ensemble` behind it, in which particles lie along the
last axis and may be spread over devices. Every answer covers all devices, leaves padding out and
needs O(N) memory. Its derivative is right, or it raises.
"""
